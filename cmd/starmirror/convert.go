package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"sync/atomic"

	"github.com/urfave/cli/v3"

	"github.com/starmirror/starmirror/internal/repofile"
	"github.com/starmirror/starmirror/internal/server/human"
	"github.com/starmirror/starmirror/internal/syntax"
	"github.com/starmirror/starmirror/star"
)

func convertCommand() *cli.Command {
	return &cli.Command{
		Name:      "convert",
		Category:  fileCategory,
		Usage:     "convert between CAR, STAR-lite and packs, verifying on the way",
		ArgsUsage: "IN OUT",
		Description: inputHelp + `

The name of OUT gives the format: .car, .star-lite, or .star-lite.zst for a pack.
OUT appears whole or not at all, and may be IN. With - it is standard output,
which is cut short if IN does not verify. The signature is kept but not checked.

Examples:
  starmirror convert repo.car repo.star-lite.zst
  starmirror convert repo.star-lite.zst - --to car > repo.car
  starmirror convert --collection app.bsky.feed.post repo.car posts.car`,
		Flags: append(outputFlags(), &cli.StringFlag{
			Name:  "collection",
			Usage: "keep only the collection `NSID`: as a CAR with its proof, otherwise without a commit",
		}),
		Action: convertFile,
	}
}

func convertFile(ctx context.Context, cmd *cli.Command) error {
	args, err := arguments(cmd, 2, 2)
	if err != nil {
		return err
	}
	out, err := parseOutput(cmd, args[1], 0)
	if err != nil {
		return err
	}
	collection := strings.TrimSuffix(cmd.String("collection"), "/")
	switch {
	case !cmd.IsSet("collection"):
	case !syntax.Path([]byte(collection + "/self")):
		return usageErrorf("--collection %q is not an NSID, such as app.bsky.feed.post", collection)
	case sameFile(args[0], args[1]):
		return usageErrorf("%s is also the input, and would lose its other collections: name another output", out.label())
	}

	// The input is opened inside write, where a signal ends even the wait for a FIFO.
	var opened atomic.Pointer[inputFile]
	stop := showProgress(human.Line(repofile.Label(args[0])), func() (int64, int64) {
		if in := opened.Load(); in != nil {
			return in.Progress()
		}
		return 0, -1
	})
	defer stop()
	var records int64
	size, err := out.write(ctx, func(w io.Writer) error {
		in, err := openInput(ctx, args[0])
		if err != nil {
			return err
		}
		defer in.Close()
		opened.Store(&in)
		if records, err = convertRecords(w, in, out, collection); err != nil {
			return in.blame(err)
		}
		stop()
		in.warnOfIndex(cmd)
		return nil
	})
	if err != nil {
		return err
	}
	if records == 0 && collection != "" {
		printError(cmd.ErrWriter, fmt.Errorf("warning: the repo has no records in %s", collection))
	}
	if !repofile.IsStdout(out.path) {
		out.report(cmd, size, human.Plural(records, "record"))
	}
	return nil
}

func convertRecords(w io.Writer, in inputFile, out outputFile, collection string) (int64, error) {
	r, err := in.Reader()
	if err != nil {
		return 0, err
	}
	if collection == "" {
		err = star.Convert(w, r, out.format, out.opts)
		return r.Count(), err
	}
	from, to := star.PrefixRange(collection + "/")
	return star.ConvertRange(w, r, out.format, from, to, out.opts)
}

func sameFile(in, out string) bool {
	a, err := os.Stat(in)
	if in == "-" {
		a, err = os.Stdin.Stat()
	}
	b, outErr := os.Stat(out)
	return err == nil && outErr == nil && os.SameFile(a, b)
}
