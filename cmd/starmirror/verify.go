package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/urfave/cli/v3"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/internal/config"
	"github.com/starmirror/starmirror/internal/fetch"
	"github.com/starmirror/starmirror/internal/repofile"
	"github.com/starmirror/starmirror/internal/server/human"
	"github.com/starmirror/starmirror/star"
)

func verifyCommand() *cli.Command {
	return &cli.Command{
		Name:      "verify",
		Category:  fileCategory,
		Usage:     "check that files hash to their roots, and who signed them",
		ArgsUsage: "FILE...",
		Description: inputHelp + `

Anyone can make a file that hashes to its own root. Only the signature shows that
it is the account's, and that is checked only with --key or --resolve.
Exits with 1 if any file fails.

Examples:
  starmirror verify repo.car
  starmirror verify --resolve --json data/archives/*/*.star-lite.zst
  starmirror verify --partial posts.car`,
		Flags: append([]cli.Flag{
			&cli.StringFlag{Name: "key", Usage: "check the signature with `KEY`, a did:key"},
			&cli.BoolFlag{Name: "resolve", Usage: "check the signature with the DID's current key, from the network"},
			&cli.BoolFlag{Name: "partial", Usage: "accept a CAR slice, and say which paths it proves"},
			&cli.BoolFlag{Name: "json", Usage: "print one JSON object for each file"},
		}, config.IdentityFlags()...),
		Before: dieOnSignal,
		Action: verifyFiles,
	}
}

// A verdict is the result for one file, as --json prints it.
type verdict struct {
	File        string `json:"file"`
	OK          bool   `json:"ok"`
	Error       string `json:"error,omitempty"`
	Format      string `json:"format,omitempty"`
	Compression string `json:"compression,omitempty"`
	headerJSON
	Records   *int64 `json:"records,omitempty"`
	Signature string `json:"signature"`
	Key       string `json:"key,omitempty"`

	// With --partial.
	Complete      *bool         `json:"complete,omitempty"`
	Ranges        []provenRange `json:"ranges,omitempty"`
	OmittedRanges int64         `json:"omittedRanges,omitempty"`
}

// A provenRange is a star.Range, with null for an open end.
type provenRange struct {
	From    *string `json:"from"`
	To      *string `json:"to"`
	Records int64   `json:"records"`
	text    string
}

type fileVerifier struct {
	partial  bool
	key      commit.Key    // of --key
	resolver *fetch.Client // of --resolve
	resolved map[string]commit.Key
}

func verifyFiles(ctx context.Context, cmd *cli.Command) error {
	names, err := arguments(cmd, 1, -1)
	if err != nil {
		return err
	}
	if err := stdinOnce(names); err != nil {
		return err
	}
	v := fileVerifier{partial: cmd.Bool("partial"), resolved: map[string]commit.Key{}}
	switch {
	case cmd.IsSet("key") && cmd.Bool("resolve"):
		return usageErrorf("give --key or --resolve, not both")
	case cmd.IsSet("key"):
		if v.key, err = commit.ParseKey(strings.TrimSpace(cmd.String("key"))); err != nil {
			return usageErrorf("--key: %w", err)
		}
	case cmd.Bool("resolve"):
		if v.resolver, err = newFetchClient(cmd); err != nil {
			return err
		}
		defer v.resolver.Upstream.Close()
	}

	out, failed := newResultWriter(cmd.Writer), 0
	for _, name := range names {
		result := verdict{File: name, Signature: "unchecked"}
		if name != "-" {
			result.File = repofile.Label(name)
		}
		err := v.check(ctx, name, &result)
		if errors.As(err, new(*usageError)) {
			return err
		}
		if result.OK = err == nil; err != nil {
			failed++
			result.Error = errors.Unwrap(err).Error()
			printError(cmd.ErrWriter, err)
		}
		if cmd.Bool("json") {
			_ = out.json(result)
		} else if result.OK {
			result.print(out, human.Line(repofile.Label(name)))
		}
		if err := out.flush(); err != nil {
			return err
		}
	}
	switch {
	case failed == 0:
		return nil
	case len(names) == 1:
		return &exitError{code: exitFailure}
	}
	return fmt.Errorf("%d of %d files failed", failed, len(names))
}

// check fills in what it learns. Its error wraps the cause with the file's name.
func (v *fileVerifier) check(ctx context.Context, name string, result *verdict) error {
	in, err := openInput(ctx, name)
	if err != nil {
		return err
	}
	defer in.Close()
	checkRecords := checkWhole
	if v.partial {
		checkRecords = checkSlice
	}
	stop := showProgress(in.label, in.Progress)
	header, err := checkRecords(in, result)
	stop()
	if err != nil {
		return in.blame(err)
	}
	result.headerJSON = newHeaderJSON(header)
	if err := v.checkSignature(ctx, header.Commit, result); err != nil {
		return in.blame(err)
	}
	if err := in.IndexErr(); err != nil {
		return in.blame(fmt.Errorf("%w; its records are intact, and convert writes a sound pack from them", err))
	}
	return nil
}

func checkWhole(in inputFile, result *verdict) (star.Header, error) {
	s, err := in.Verify()
	if err != nil {
		return star.Header{}, err
	}
	result.Format, result.Compression, result.Records = s.Format.String(), s.Compression, &s.Records
	return s.Header, nil
}

func checkSlice(in inputFile, result *verdict) (star.Header, error) {
	// A pack is never a slice, and its index must not escape the check.
	if pack, err := in.Pack(); err != nil {
		return star.Header{}, err
	} else if pack != nil {
		if err := pack.Verify(); err != nil {
			return star.Header{}, err
		}
		result.Records, result.Complete = new(pack.Len()), new(true)
		result.Ranges = []provenRange{{Records: pack.Len()}}
		return pack.Header(), nil
	}
	s, err := in.Slice()
	if err != nil {
		return star.Header{}, err
	}
	bound := func(key []byte) *string {
		if len(key) == 0 {
			return nil
		}
		return new(string(key))
	}
	result.Records, result.Complete, result.OmittedRanges = &s.Records, new(s.Proves(nil, nil)), s.Omitted
	for _, r := range s.Ranges {
		result.Ranges = append(result.Ranges, provenRange{bound(r.From), bound(r.To), r.Records, r.String()})
	}
	return s.Header, nil
}

func (v *fileVerifier) checkSignature(ctx context.Context, signed *commit.Commit, result *verdict) error {
	key := v.key
	switch {
	case key.IsZero() && v.resolver == nil:
		return nil
	case signed == nil:
		return errors.New("the file has no commit, so there is no signature to check")
	case v.resolver != nil:
		if key = v.resolved[signed.DID]; key.IsZero() {
			account, err := v.resolver.Lookup(ctx, signed.DID)
			if err != nil {
				return fmt.Errorf("the records match the root, but the key of %s is unknown: %w", signed.DID, err)
			}
			key, v.resolved[signed.DID] = account.Key, account.Key
		}
	}
	result.Key, result.Signature = key.String(), "valid"
	err := signed.Verify(key)
	if err == nil {
		return nil
	}
	result.Signature = "invalid"
	if v.resolver != nil {
		return fmt.Errorf("%w (the account's current key is %s; for a file from before a change of key, use --key)", err, key)
	}
	return err
}

// print leaves errors to the flush.
func (v *verdict) print(out *resultWriter, label string) {
	kind, signature := describeFormat(v.Format, v.Compression), "signature NOT checked (add --resolve or --key)"
	slice := v.Complete != nil && !*v.Complete
	if slice {
		kind = "slice"
	} else if v.Complete != nil {
		kind = "whole repo"
	}
	if v.Key != "" {
		signature = "signed by " + v.Key
	} else if v.Commit.IsZero() {
		signature = "so no signature"
	}
	_ = out.printf("%s: ok: %s, %s, %s, %s\n", label, kind, human.Plural(*v.Records, "record"), v.describe(), signature)
	if !slice {
		return
	}
	for _, r := range v.Ranges {
		// A slice with records also proves gaps on its way down the tree, which nobody asked about.
		if r.Records > 0 || *v.Records == 0 {
			_ = out.printf("  proves every path %s: %s\n", human.Line(r.text), human.Plural(r.Records, "record"))
		}
	}
	if v.OmittedRanges > 0 {
		_ = out.printf("  and %s\n", human.Plural(v.OmittedRanges, "more range"))
	}
}
