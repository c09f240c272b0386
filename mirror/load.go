package mirror

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/internal/syntax"
	"github.com/starmirror/starmirror/star"
	"github.com/starmirror/starmirror/store"
)

// A copyOf is a whole repo, verified and stored, that no head points to yet.
type copyOf struct {
	commit  commit.Commit
	signer  commit.Key
	records *store.Loader
	outline *star.Outline
}

// An invalidError says that an export arrived whole and is wrong, so a retry would not help.
type invalidError struct {
	error
	state store.State
}

func (e invalidError) Unwrap() error { return e.error }

// load is the one verifier for whole repos, wherever they come from. accept sees
// the commit before any record is stored, and returns the key to check it with.
func (m *Mirror) load(ctx context.Context, body io.Reader, accept func(*commit.Commit) (commit.Key, error)) (*copyOf, error) {
	source := &watchedReader{ctx: ctx, r: body, m: m}
	c := new(copyOf)
	judge := func(err error) error {
		if source.err != nil || errors.Is(err, star.ErrIncomplete) || errors.As(err, new(*fs.PathError)) {
			return err
		}
		return invalidError{err, stateOf(&c.commit)}
	}
	r, err := star.Open(source, star.Options{MemoryBudget: downloadMemory, TempDir: m.cfg.TempDir, MaxSize: carFactor*m.cfg.MaxRepoSize + 1<<20})
	if err != nil {
		return nil, judge(err)
	}
	defer r.Close()
	if r.Header().Commit == nil {
		return nil, judge(errors.New("the archive has no commit, so nothing shows whose it is"))
	}
	c.commit = *r.Header().Commit
	c.commit.Block = bytes.Clone(c.commit.Block)
	if c.signer, err = accept(&c.commit); err != nil {
		return nil, err
	}
	if err := c.commit.Verify(c.signer); err != nil {
		return nil, judge(err)
	}
	yield := func() {}
	// A CAR has arrived in full by now. The other formats still wait for the network, so they take no turn.
	if r.Format() == star.FormatCAR {
		m.takeFillTurn()
		defer func() { <-m.fillTurns }()
		yield = func() {
			<-m.fillTurns
			m.takeFillTurn()
		}
	}
	if c.records, err = m.store.NewLoader(c.commit.DID); err != nil {
		return nil, storeError{err}
	}
	if err := m.fill(ctx, c.records, r, judge, yield); err != nil {
		return nil, errors.Join(err, c.close())
	}
	c.outline = r.Outline()
	return c, nil
}

// downloadMemory is how much of a CAR one download sorts without a temporary file.
const downloadMemory = 16 << 20

// carFactor allows for the CIDs and tree nodes of a CAR, which the cap does not count.
const carFactor = 4

// turnBytes is how much of a download is stored before the others get their turn.
const turnBytes = 1 << 20

// fill returns nil only if the records hash to the signed root.
func (m *Mirror) fill(ctx context.Context, records *store.Loader, r *star.Reader, judge func(error) error, yield func()) error {
	var total int64
	for n, size := 0, 0; ; n++ {
		path, record, err := r.Next()
		total += int64(len(path) + len(record))
		switch {
		case err == io.EOF: //nolint:errorlint // only a bare io.EOF says that the root has matched
			if err := records.Finish(); err != nil {
				return storeError{err}
			}
			return nil
		case err != nil:
			return judge(err)
		case total > m.cfg.MaxRepoSize:
			return judge(m.tooLarge())
		case !syntax.Path(path):
			return judge(fmt.Errorf("%q is not a repo path", path))
		case n%4096 == 0 && ctx.Err() != nil:
			return ctx.Err()
		}
		if err := records.Add(path, record); err != nil {
			return storeError{err}
		}
		if size += len(path) + len(record); size > turnBytes {
			size = 0
			yield()
		}
	}
}

func (m *Mirror) tooLarge() error {
	return fmt.Errorf("the repo is %w: over %d bytes of keys and records", star.ErrTooLarge, m.cfg.MaxRepoSize)
}

// close frees the copy, unless it was installed.
func (c *copyOf) close() error {
	if err := c.records.Close(); err != nil {
		return storeError{err}
	}
	return nil
}

// install makes the copy the repo's state.
func (w *worker) install(h *store.Head, c *copyOf) error {
	first := lacksCopy(h)
	w.batch.Install(h, c.records, &c.commit, c.signer)
	h.Invalid = ""
	w.confirmCopy(h)
	if w.markChanged(h); first {
		w.markFirst(h)
	}
	w.counts.loadedRecords.Add(h.Records)
	return w.batch.SetOutline(h, h, c.outline)
}

// A watchedReader tells a failure to read from a fault in what was read.
type watchedReader struct {
	ctx  context.Context
	r    io.Reader
	m    *Mirror
	read int64
	err  error
}

func (w *watchedReader) Read(p []byte) (int, error) {
	if w.err = w.ctx.Err(); w.err != nil {
		return 0, w.err
	}
	n, err := w.r.Read(p)
	w.m.counts.loadedBytes.Add(int64(n))
	const diskCheckBytes = 16 << 20
	if w.read += int64(n); w.read > diskCheckBytes {
		if w.read = 0; w.m.cfg.DiskLow() {
			err = errDiskLow
		}
	}
	if err != io.EOF {
		w.err = err
	}
	return n, err
}
