package config

import (
	"fmt"

	"github.com/urfave/cli/v3"
)

// Flags returns the flags of the daemon. Flags hold state, so each command needs its own call.
func Flags() []cli.Flag { return flags(0) }

// IdentityFlags returns the flags of commands that resolve accounts and reach their hosts.
func IdentityFlags() []cli.Flag { return flags(forIdentity) }

// FetchFlags returns IdentityFlags and the limits of a download.
func FetchFlags() []cli.Flag { return flags(forIdentity | forDownload) }

// AdminFlags returns the flags of commands that talk to a running daemon.
func AdminFlags() []cli.Flag { return flags(forAdmin) }

// DemoFlags returns the flags for addresses and logs, which are all that the demo leaves open.
func DemoFlags() []cli.Flag { return flags(forDemo) }

func flags(subset use) []cli.Flag {
	var list []cli.Flag
	for _, s := range settings(new(Config)) {
		if subset != 0 && s.also&subset == 0 {
			continue
		}
		if subset != 0 {
			s.group = "" // too few for headings
		}
		list = append(list, s.flag())
	}
	return list
}

// flag declares no variable and no default to the library. Load applies those,
// because the library cannot say which of them a value came from.
func (s setting) flag() cli.Flag {
	var f interface {
		cli.Flag
		SetStringer(cli.FlagStringFunc)
	}
	switch {
	case s.arg == "":
		f = &cli.BoolFlag{Name: s.name, Usage: s.usage, Category: s.group}
	case s.listKey != "":
		f = &cli.StringSliceFlag{Name: s.name, Usage: s.usage, Category: s.group}
	default:
		f = &cli.StringFlag{Name: s.name, Usage: s.usage, Category: s.group, TakesFile: s.arg == "FILE" || s.arg == "DIR"}
	}
	f.SetStringer(func(cli.Flag) string { return s.help() })
	return f
}

func (s setting) help() string {
	line := fmt.Sprintf("--%s %s\t%s", s.name, s.arg, s.usage)
	if s.listKey != "" {
		line += " (repeatable)"
	}
	if s.fallback != "" {
		line += " (default: " + s.fallback + ")"
	}
	if s.reach != flagOnly {
		line += " [$" + variable(s.name) + "]"
	}
	return line
}
