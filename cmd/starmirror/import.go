package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/urfave/cli/v3"
	"golang.org/x/sync/errgroup"
	"golang.org/x/term"

	"github.com/starmirror/starmirror/internal/config"
	"github.com/starmirror/starmirror/internal/server/admin"
	"github.com/starmirror/starmirror/internal/server/human"
)

// importsAtOnce hides the wait for each file's DID look-up.
const importsAtOnce = 4

func importCommand() *cli.Command {
	return &cli.Command{
		Name:      "import",
		Category:  adminCategory,
		Usage:     "seed the daemon from repo files, checking their signatures",
		ArgsUsage: "PATH...",
		Description: `A PATH is a file in any format, a folder of them, or - for standard input.
The daemon checks each against its DID's current key, follows the repo from then
on, and serves it once its host has confirmed that the account is active.
Goes on after a file that fails, and then exits with 1.

Examples:
  starmirror import alice.car
  starmirror import old-data/archives`,
		Flags:  config.AdminFlags(),
		Before: dieOnSignal,
		Action: importPaths,
	}
}

type importer struct {
	client       *adminClient
	errs         io.Writer
	sent         atomic.Int64
	stopProgress func()

	// mu guards the output and the counts.
	mu                   sync.Mutex
	out                  *resultWriter
	stored, kept, failed int64
}

func importPaths(ctx context.Context, cmd *cli.Command) error {
	paths, err := arguments(cmd, 1, -1)
	if err == nil {
		err = stdinOnce(paths)
	}
	if err != nil {
		return err
	}
	client, err := newAdminClient(cmd)
	if err != nil {
		return err
	}
	im := &importer{client: client, errs: cmd.ErrWriter, out: newResultWriter(cmd.Writer)}

	// The bar lasts until the first result. From then on the lines show the progress.
	total := int64(-1)
	if info, err := os.Stat(paths[0]); err == nil && len(paths) == 1 && info.Mode().IsRegular() {
		total = info.Size()
	}
	im.stopProgress = showProgress("importing", func() (int64, int64) { return im.sent.Load(), total })
	defer im.stopProgress()

	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(importsAtOnce)
	for _, path := range paths {
		for file, err := range repoFilesAt(path) {
			if ctx.Err() != nil {
				break
			}
			group.Go(func() error {
				var result admin.Import
				if err == nil {
					result, err = im.send(ctx, file)
				}
				return im.report(file, result, err)
			})
		}
	}
	if err := group.Wait(); err != nil {
		return err
	}
	if files := im.stored + im.kept + im.failed; files > 1 {
		fmt.Fprintf(im.errs, "%s: %d imported, %d not newer than the mirror's copy, %d failed.\n", human.Plural(files, "file"), im.stored, im.kept, im.failed)
	}
	if im.failed > 0 {
		return &exitError{code: exitFailure}
	}
	return nil
}

// repoFilesAt yields path itself or, for a folder, the files below it. It passes over
// hidden files and the checkpoints of an archives folder, and follows no link to a folder.
func repoFilesAt(path string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		if info, err := os.Stat(path); path == "-" || err != nil || !info.IsDir() {
			yield(path, nil)
			return
		}
		found := false
		// The separator makes the walk enter a root that is itself a link.
		root := filepath.Clean(path) + string(filepath.Separator)
		_ = filepath.WalkDir(root, func(name string, entry fs.DirEntry, err error) error {
			switch {
			case err != nil:
			case name != root && strings.HasPrefix(entry.Name(), ".") && entry.IsDir():
				return fs.SkipDir
			case entry.IsDir(), strings.HasPrefix(entry.Name(), "."), isCheckpoint(name):
				return nil
			default:
				if info, err := os.Stat(name); err == nil && !info.Mode().IsRegular() {
					return nil // opening a pipe could wait for ever
				}
			}
			if name == "-" {
				name = "./-"
			}
			if found = true; !yield(name, err) {
				return fs.SkipAll
			}
			return nil
		})
		if !found {
			yield(path, errors.New("the folder has no files to import"))
		}
	}
}

func isCheckpoint(path string) bool {
	return filepath.Base(filepath.Dir(path)) == "checkpoints" && strings.HasSuffix(path, ".jsonl.zst")
}

func (im *importer) send(ctx context.Context, path string) (result admin.Import, err error) {
	file := os.Stdin
	if path != "-" {
		if file, err = os.Open(path); err != nil {
			return result, err
		}
		defer file.Close()
	} else if term.IsTerminal(int(file.Fd())) {
		return result, errors.New("standard input is a terminal: name a file, or pipe one in")
	}
	return adminCall[admin.Import](ctx, im.client, http.MethodPost, "/api/import", nil, uploadMeter{file, &im.sent})
}

// report prints one file's result. It returns only the errors that end the whole import.
func (im *importer) report(path string, result admin.Import, err error) error {
	im.stopProgress()
	if errors.As(err, new(noDaemonError)) {
		return err
	}
	im.mu.Lock()
	defer im.mu.Unlock()
	what := "imported"
	switch {
	case err != nil:
		if onFile := (*fs.PathError)(nil); errors.As(err, &onFile) {
			err = onFile.Err
		}
		im.failed++
		printError(im.errs, fmt.Errorf("%s: %w", human.Line(path), err))
		return nil
	case result.Stored:
		im.stored++
	default:
		im.kept++
		what = "not newer than the mirror's copy"
	}
	_ = im.out.printf("%s\n", human.Line(fmt.Sprintf("%s: %s at rev %s: %s", path, result.DID, result.Rev, what)))
	return im.out.flush()
}

type uploadMeter struct {
	r    io.Reader
	sent *atomic.Int64
}

func (m uploadMeter) Read(p []byte) (int, error) {
	n, err := m.r.Read(p)
	m.sent.Add(int64(n))
	return n, err
}
