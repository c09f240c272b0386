package main

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"

	"github.com/urfave/cli/v3"

	"github.com/starmirror/starmirror/internal/recordjson"
	"github.com/starmirror/starmirror/mst"
)

func catCommand() *cli.Command {
	return &cli.Command{
		Name:      "cat",
		Category:  fileCategory,
		Usage:     "print records as JSON lines",
		ArgsUsage: "FILE [PREFIX]",
		Description: inputHelp + `

Prints {"path","cid","value"} for each record whose path starts with PREFIX.
For a record that has no JSON form, the value is {"$bytes":"<base64>"}.

Of a pack, only the chunks with those records are read, also over HTTP, and each
is checked before it is printed. Any other file is checked at its end, so trust
the output only if the exit code is 0.

Examples:
  starmirror cat repo.car app.bsky.feed.post/ | jq -r .value.text
  starmirror cat repo.star-lite.zst app.bsky.actor.profile/self`,
		Before: dieOnSignal,
		Action: catFile,
	}
}

type recordLine struct {
	Path  string          `json:"path"`
	CID   mst.CID         `json:"cid"`
	Value json.RawMessage `json:"value"`
}

func catFile(ctx context.Context, cmd *cli.Command) error {
	args, err := arguments(cmd, 1, 2)
	if err != nil {
		return err
	}
	in, err := openInput(ctx, args[0])
	if err != nil {
		return err
	}
	defer in.Close()
	// If the reader of a pipe leaves, SIGPIPE ends the program without a word.
	out, prefix := newResultWriter(cmd.Writer), cmd.Args().Get(1)
	stop := showProgressBesideResults(in.label, in.Progress)
	err = in.Scan(prefix, func(path []byte, cid mst.CID, record []byte) error {
		value, err := recordjson.Marshal(record)
		if err != nil {
			value = fmt.Appendf(nil, `{"$bytes":"%s"}`, base64.RawStdEncoding.EncodeToString(record))
		}
		return out.json(recordLine{string(path), cid, value})
	})
	stop()
	if err := out.finish(in.blame(err)); err != nil {
		return err
	}
	in.warnOfIndex(cmd)
	if out.lines == 0 && prefix != "" {
		printError(cmd.ErrWriter, fmt.Errorf("warning: no path starts with %q: inspect lists the collections", prefix))
	}
	return nil
}
