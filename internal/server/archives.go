package server

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"net/http"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/starmirror/starmirror/internal/archive"
	"github.com/starmirror/starmirror/internal/syntax"
)

const (
	archivesPath = "/archives/"
	packSuffix   = ".star-lite.zst"
	// packReadSize is large because each read of a bucket may be a request.
	packReadSize = 1 << 20
)

// Packs opens archive files, each pinned to one version. A repo without one gives fs.ErrNotExist.
type Packs interface {
	Open(ctx context.Context, did string) (archive.Object, error)
}

func (s *Server) getArchive(c *call) error {
	did, ok := strings.CutSuffix(strings.TrimPrefix(c.r.URL.Path, archivesPath), packSuffix)
	if host, web := strings.CutPrefix(did, "did:web:"); web {
		did = "did:web:" + strings.ReplaceAll(host, ":", "%3A") // decoding the path took the escape off a port
	}
	if !ok || !syntax.DID(did) {
		return refuse(http.StatusNotFound, "NotFound", "an archive's path is "+archivesPath+"<did>"+packSuffix)
	}
	if _, err := s.find(c, did); err != nil {
		return err
	}
	if s.cfg.Packs == nil {
		return refuse(http.StatusNotFound, "NotFound", "this mirror keeps no archive files: use com.atproto.sync.getRepo")
	}
	return s.transfer(c, did, s.exports, func(t *transfer) error {
		pack, err := s.cfg.Packs.Open(c.ctx, did)
		if err == nil {
			defer pack.Close()
		}
		// The slot and the bucket may both have taken a while.
		if _, err := s.servedHead(did); err != nil {
			return err
		}
		if errors.Is(err, fs.ErrNotExist) {
			return unavailable("ArchiveNotReady", "the repo's archive file is not written yet; com.atproto.sync.getRepo has the repo")
		}
		if err == nil {
			err = sendPack(t, did, pack)
		}
		if _, refused := errors.AsType[*refusal](err); err == nil || refused || c.ctx.Err() != nil {
			return err
		}
		s.log.Warn("failed to read an archive", zap.String("did", did), zap.Error(err))
		return unavailable("ArchiveNotReady", "the archive files cannot be read at the moment")
	})
}

func sendPack(t *transfer, did string, pack archive.Object) error {
	h := t.w.Header()
	h.Set("Content-Type", "application/zstd")
	h.Set("Content-Disposition", attachment(did, packSuffix))
	h.Set("Etag", pack.ETag())
	// Many small ranges in one request would be as many reads of the bucket.
	if strings.Contains(t.r.Header.Get("Range"), ",") {
		t.r.Header.Del("Range")
	}
	w := &packWriter{ResponseWriter: t.w, t: t}
	http.ServeContent(w, t.r, "", time.Time{}, io.NewSectionReader(pack, 0, pack.Size()))
	return w.err
}

// A packWriter sends ServeContent's body through a transfer, and keeps the error that ServeContent drops.
type packWriter struct {
	http.ResponseWriter
	t   *transfer
	err error
}

// WriteHeader turns ServeContent's own errors, which are plain text or empty, into refusals.
func (w *packWriter) WriteHeader(status int) {
	switch status {
	case http.StatusRequestedRangeNotSatisfiable:
		w.err = refuse(status, "InvalidRequest", "the range is malformed, or starts past the end of the file")
	case http.StatusPreconditionFailed:
		w.err = refuse(status, "InvalidRequest", "the file is no longer the version that If-Match names")
	default:
		w.ResponseWriter.WriteHeader(status)
	}
}

// Write drops the text of such an error. A file goes through ReadFrom.
func (w *packWriter) Write(p []byte) (int, error) {
	if w.err != nil {
		return 0, w.err
	}
	return w.t.Write(p)
}

func (w *packWriter) ReadFrom(r io.Reader) (n int64, err error) {
	size := int64(packReadSize)
	if limited, ok := r.(*io.LimitedReader); ok {
		size = limited.N
	}
	n, w.err = io.CopyBuffer(w.t, r, make([]byte, max(1, min(size, packReadSize))))
	return n, w.err
}
