package archive

import (
	"context"
	"errors"
	"io"
	"path/filepath"
	"strings"
	"time"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/internal/config"
	"github.com/starmirror/starmirror/internal/shard"
)

// A Destination keeps packs and checkpoints. It is safe for concurrent use.
// Reading what is not there gives fs.ErrNotExist.
type Destination interface {
	// Put stores what write writes. It is atomic: a reader gets the old pack or
	// the new one, and if write fails the old one stays.
	Put(ctx context.Context, did string, opts PutOptions, write func(io.Writer) error) error
	// Delete removes a pack. A missing one is no error.
	Delete(ctx context.Context, did string) error
	// Open returns a pack for reading in parts, for as long as ctx lasts.
	Open(ctx context.Context, did string) (Object, error)
	// OpenChecked is Open for a pack that is to be served.
	OpenChecked(ctx context.Context, did string) (*CheckedPack, error)
	// Fetch returns a whole pack and its signer, which is zero if none is kept.
	Fetch(ctx context.Context, did string) (io.ReadCloser, commit.Key, error)
	// List visits every pack, in no order.
	List(ctx context.Context, visit func(did string, modified time.Time) error) error

	// PutCheckpoint is Put for the checkpoint of a share.
	PutCheckpoint(ctx context.Context, s shard.Share, write func(io.Writer) error) error
	// Checkpoint returns the checkpoint of a share.
	Checkpoint(ctx context.Context, s shard.Share) (io.ReadCloser, error)
	// Checkpoints returns the shares that have one.
	Checkpoints(ctx context.Context) ([]shard.Share, error)

	// raw reaches the files that are neither packs nor checkpoints.
	raw() files
}

// PutOptions go with a pack. The zero value replaces whatever is there.
type PutOptions struct {
	// Signer is the key that verified the pack. A bucket keeps it as metadata; a folder does not.
	Signer commit.Key
	// IfMatch is the ETag that the old pack must have, and IfAbsent says that
	// there must be none. Otherwise Put gives ErrChanged.
	IfMatch  string
	IfAbsent bool
}

// An Object is one version of a pack. If the pack is replaced, a read gives the
// old bytes or fails, and never gives the new ones.
type Object interface {
	io.ReaderAt
	io.Closer
	Size() int64
	// ETag names the version. It is in double quotes, as HTTP has it.
	ETag() string
}

// ErrChanged says that a pack is no longer the version that the caller saw.
var ErrChanged = errors.New("the pack has been replaced")

// OpenDestination returns the bucket of the settings, or else the folder
// <data>/archives. It touches neither.
func OpenDestination(c config.Config) (Destination, error) {
	if c.ArchiveURL.Bucket == "" {
		return layout{localFolder(c), newChecks()}, nil
	}
	b, err := newBucket(c)
	if err != nil {
		return nil, err
	}
	return layout{b, newChecks()}, nil
}

func localFolder(c config.Config) *folder { return &folder{root: filepath.Join(c.Data, "archives")} }

// files is what a folder and a bucket each do in their own way. Names have slashes.
type files interface {
	put(ctx context.Context, name string, opts PutOptions, write func(io.Writer) error) error
	remove(ctx context.Context, name string) error
	open(ctx context.Context, name string) (Object, error)
	fetch(ctx context.Context, name string) (io.ReadCloser, commit.Key, error)
	// list visits the files under a folder, or all for "".
	list(ctx context.Context, dir string, visit func(name string, modified time.Time) error) error
}

// A layout makes a Destination of files, by naming them.
type layout struct {
	files
	checks *checks
}

func (l layout) Put(ctx context.Context, did string, opts PutOptions, write func(io.Writer) error) error {
	err := l.put(ctx, FileName(did), opts, write)
	if err == nil {
		l.checks.forget(did)
	}
	return err
}

func (l layout) Delete(ctx context.Context, did string) error { return l.remove(ctx, FileName(did)) }

func (l layout) Open(ctx context.Context, did string) (Object, error) {
	return l.open(ctx, FileName(did))
}

func (l layout) Fetch(ctx context.Context, did string) (io.ReadCloser, commit.Key, error) {
	return l.fetch(ctx, FileName(did))
}

func (l layout) List(ctx context.Context, visit func(string, time.Time) error) error {
	return l.list(ctx, "", func(name string, modified time.Time) (err error) {
		did := didOf(name)
		if isHashed(name) && strings.Count(name, "/") == 1 {
			did, err = l.ownerOf(ctx, name)
		}
		if did == "" {
			return err
		}
		return visit(did, modified)
	})
}

// ownerOf reads the DID from a pack. It returns "" if the pack is damaged, misplaced or gone.
func (l layout) ownerOf(ctx context.Context, name string) (string, error) {
	did, err := didIn(ctx, l.files, name)
	if FileName(did) != name {
		return "", err
	}
	return did, nil
}

func (l layout) raw() files { return l.files }

func (l layout) PutCheckpoint(ctx context.Context, s shard.Share, write func(io.Writer) error) error {
	return l.put(ctx, checkpointName(s), PutOptions{}, write)
}

func (l layout) Checkpoint(ctx context.Context, s shard.Share) (io.ReadCloser, error) {
	body, _, err := l.fetch(ctx, checkpointName(s))
	return body, err
}

func (l layout) Checkpoints(ctx context.Context) (shares []shard.Share, err error) {
	err = l.list(ctx, checkpointDir, func(name string, _ time.Time) error {
		if s, ok := shareOf(name); ok {
			shares = append(shares, s)
		}
		return nil
	})
	return shares, err
}
