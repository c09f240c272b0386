package main

import (
	"context"
	"fmt"
	"time"

	"github.com/urfave/cli/v3"

	"github.com/starmirror/starmirror/internal/held"
	"github.com/starmirror/starmirror/internal/server/human"
)

func versionsCommand() *cli.Command {
	return &cli.Command{
		Name:      "versions",
		Usage:     "list a repo's current copy and its kept ones",
		ArgsUsage: "ID",
		Description: copiesHelp + `

Give a rev or a time from the list to 'starmirror repo export --at'.`,
		Flags:  copyFlags("print one JSON object for each copy"),
		Action: listVersions,
	}
}

func listVersions(ctx context.Context, cmd *cli.Command) error {
	_, err := arguments(cmd, 1, 1)
	if err != nil {
		return err
	}
	return withCopies(cmd, func(source copySource, id string) error {
		versions, err := source.versions(ctx, id)
		if err != nil {
			return err
		}
		// A failure to write shows when out is flushed.
		out := newResultWriter(cmd.Writer)
		for _, v := range versions {
			warnOf(cmd, v)
			if cmd.Bool("json") {
				_ = out.json(v)
			} else {
				_ = out.printf("%s\n", human.Line(describeVersion(v)))
			}
		}
		return out.flush()
	})
}

func describeVersion(v held.Version) string {
	what := "current"
	if v.Source == held.InKept {
		what = fmt.Sprintf("kept at %s (%s, %s)", v.Time.Format(time.RFC3339Nano), v.Reason, human.Size(v.PackBytes))
	}
	return fmt.Sprintf("%s  %18s  %s", v.Rev, human.Plural(v.Records, "record"), what)
}
