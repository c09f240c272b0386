package main

import (
	"context"
	"fmt"
	"net/url"
	"strconv"
	"strings"

	"github.com/urfave/cli/v3"

	"github.com/starmirror/starmirror/internal/config"
	"github.com/starmirror/starmirror/internal/server/admin"
	"github.com/starmirror/starmirror/internal/server/human"
	"github.com/starmirror/starmirror/store"
)

// shownPaths is how many of an entry's paths are printed without --json.
const shownPaths = 5

func divergencesCommand() *cli.Command {
	return &cli.Command{
		Name:      "divergences",
		Category:  adminCategory,
		Usage:     "list the times that a repo was out of step, and what each repair changed",
		ArgsUsage: "[ID]",
		Description: `Lists the newest first. With an ID, which is a DID or a handle, only that repo's.

Examples:
  starmirror divergences
  starmirror divergences alice.example.com --limit 0 --json`,
		Flags: append([]cli.Flag{
			&cli.UintFlag{Name: "limit", Value: 20, Usage: "list at most `N`; 0 lists all"},
		}, adminFlagsWithJSON("print one JSON object for each divergence")...),
		Action: listDivergences,
	}
}

func listDivergences(ctx context.Context, cmd *cli.Command) error {
	args, err := arguments(cmd, 0, 1)
	if err != nil {
		return err
	}
	query := url.Values{}
	for _, arg := range args {
		id, err := config.ParseID(arg)
		if err != nil {
			return &usageError{err: err}
		}
		query.Set("did", id)
	}
	client, err := newAdminClient(cmd)
	if err != nil {
		return err
	}

	out, limit := newResultWriter(cmd.Writer), cmd.Uint("limit")
	for listed := uint(0); ; {
		size := uint(admin.MaxLimit)
		if limit > 0 {
			size = min(size, limit-listed)
		}
		query.Set("limit", strconv.Itoa(int(size)))
		page, err := adminGet[admin.Divergences](ctx, client, "/api/divergences", query)
		if err != nil {
			return out.finish(err)
		}
		for _, d := range page.Divergences {
			if listed++; cmd.Bool("json") {
				_ = out.json(d) // a failure shows in flush
			} else {
				printDivergence(out, d)
			}
		}
		switch err := out.flush(); {
		case err != nil:
			return err
		case listed == 0:
			fmt.Fprintln(cmd.ErrWriter, "No divergences are on record.")
			return nil
		case page.Cursor == "":
			return nil
		case limit > 0 && listed >= limit:
			fmt.Fprintln(cmd.ErrWriter, "There are older ones: --limit 0 lists all.")
			return nil
		}
		query.Set("cursor", page.Cursor)
	}
}

func printDivergence(out *resultWriter, d store.Divergence) {
	if out.lines > 0 {
		_ = out.printf("\n")
	}
	_ = out.printf("%s  %s  %s\n", human.Time(d.Time), human.Line(d.Kind), human.Line(d.DID))
	line := func(label, text string) {
		if text = strings.TrimSpace(text); text != "" {
			_ = out.printf("  %-7s %s\n", label, human.Line(text))
		}
	}
	line("found", d.Detail)
	line("ours", d.Local.Rev+" "+d.Local.Root)
	line("theirs", d.Remote.Rev+" "+d.Remote.Root)
	if !d.Repaired {
		line("repair", "not done yet")
		return
	}
	line("repair", fmt.Sprintf("%s created, %s updated, %s deleted", human.Count(d.Created), human.Count(d.Updated), human.Count(d.Deleted)))
	paths := d.Paths[:min(len(d.Paths), shownPaths)]
	for _, path := range paths {
		line("", path)
	}
	if more := d.Created + d.Updated + d.Deleted - int64(len(paths)); more > 0 && len(paths) > 0 {
		line("", "and "+human.Count(more)+" more")
	}
}
