package repofile

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// tailSize is asked for first. It is what star.OpenPack reads of all but huge packs.
	tailSize = 128 << 10
	// maxReadAhead limits what a long run of adjacent reads fetches in advance.
	maxReadAhead = 4 << 20
	// stallLimit is how long a server may keep us waiting for its next byte.
	stallLimit = time.Minute
	// maxErrorReply is how much of an error's body is searched for its reason.
	maxErrorReply = 4 << 10
)

// errChanged means that a URL's file was replaced between two reads.
var errChanged = errors.New("the file changed on the server while it was being read: try again")

// A remote source is a file on an HTTP server.
type remote struct {
	ctx       context.Context
	url       string
	userAgent string
	stall     time.Duration

	length  atomic.Int64
	version version
	tail    window
	whole   io.ReadCloser // a reply with the whole file

	// mu guards ahead and run, and is held across a request.
	mu    sync.Mutex
	ahead window
	run   struct{ start, end int64 } // the latest adjacent reads
}

// A version tells one state of a file from the next.
type version struct{ etag, modified string }

func versionOf(h http.Header) version {
	if etag := h.Get("ETag"); etag != "" {
		return version{etag: etag}
	}
	return version{modified: h.Get("Last-Modified")}
}

// A window is a part of the file.
type window struct {
	start int64
	data  []byte
}

func (w window) from(offset int64) []byte {
	if offset < w.start || offset >= w.start+int64(len(w.data)) {
		return nil
	}
	return w.data[offset-w.start:]
}

func newRemote(ctx context.Context, link, userAgent string) *remote {
	r := &remote{ctx: ctx, url: link, userAgent: userAgent, stall: stallLimit}
	r.length.Store(-1)
	return r
}

func (r *remote) size() int64 { return r.length.Load() }

func (r *remote) close() {
	if r.whole != nil {
		_ = r.whole.Close()
	}
}

// random asks for the tail, which in one request gives the size, the version
// and the index, or shows that the server sends only whole files.
func (r *remote) random() (io.ReaderAt, error) {
	reply, err := r.get(fmt.Sprintf("bytes=-%d", tailSize))
	if err != nil {
		return nil, err
	}
	if reply.StatusCode == http.StatusOK {
		r.keepWhole(reply)
		return nil, nil
	}
	defer reply.Body.Close()
	start, end, size, ok := contentRange(reply)
	if !ok || end != size || start != max(0, size-tailSize) {
		return nil, nil // a plain request may work, or else gives the error
	}
	r.tail = window{start, make([]byte, end-start)}
	if err := readBody(reply, r.tail.data); err != nil {
		return nil, err
	}
	r.length.Store(size)
	r.version = versionOf(reply.Header)
	return r, nil
}

func (r *remote) keepWhole(reply *http.Response) {
	r.whole = reply.Body
	r.length.Store(reply.ContentLength)
}

func (r *remote) stream() (io.Reader, error) {
	switch {
	case r.whole != nil:
		return r.whole, nil
	case r.tail.data != nil && r.tail.start == 0:
		return bytes.NewReader(r.tail.data), nil
	}
	reply, err := r.get("") //nolint:bodyclose // by close
	if err != nil {
		return nil, err
	}
	r.keepWhole(reply)
	if reply.StatusCode != http.StatusOK {
		return nil, statusError(reply)
	}
	return r.whole, nil
}

// ReadAt makes at most one request.
func (r *remote) ReadAt(p []byte, offset int64) (n int, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if offset != r.run.end {
		r.run.start = offset
	}
	r.run.end = offset + int64(len(p))
	for n < len(p) {
		at := offset + int64(n)
		switch {
		case at >= r.size():
			return n, io.EOF
		case at >= r.tail.start:
			n += copy(p[n:], r.tail.from(at))
		case r.ahead.from(at) != nil:
			n += copy(p[n:], r.ahead.from(at))
		default:
			// A scan takes few requests, and at most a fifth of its bytes go unused.
			extra := min((offset-r.run.start)/4, maxReadAhead)
			if r.ahead, err = r.fetch(at, min(r.run.end+extra, r.tail.start)); err != nil {
				return n, err
			}
		}
	}
	return n, nil
}

func (r *remote) fetch(start, end int64) (window, error) {
	reply, err := r.get(fmt.Sprintf("bytes=%d-%d", start, end-1))
	if err != nil {
		return window{}, err
	}
	defer reply.Body.Close()
	gotStart, gotEnd, size, ok := contentRange(reply)
	changed := versionOf(reply.Header) != r.version
	switch code := reply.StatusCode; {
	case code == http.StatusOK && changed,
		code == http.StatusRequestedRangeNotSatisfiable,
		// Given If-Range, a server may leave Last-Modified out.
		ok && (size != r.size() || changed && versionOf(reply.Header) != version{}):
		return window{}, errChanged
	case code != http.StatusOK && code != http.StatusPartialContent:
		return window{}, statusError(reply)
	case !ok || gotStart != start || gotEnd != end:
		return window{}, fmt.Errorf("the server did not send bytes %d to %d, which were asked for", start, end-1)
	}
	w := window{start, make([]byte, end-start)}
	if err := readBody(reply, w.data); err != nil {
		return window{}, err
	}
	return w, nil
}

// contentRange returns the bytes [start, end) that a 206 reply holds, and the file's size.
func contentRange(reply *http.Response) (start, end, size int64, ok bool) {
	_, err := fmt.Sscanf(reply.Header.Get("Content-Range"), "bytes %d-%d/%d", &start, &end, &size)
	ok = reply.StatusCode == http.StatusPartialContent && err == nil && 0 <= start && start <= end && end < size
	return start, end + 1, size, ok
}

func readBody(reply *http.Response, p []byte) error {
	_, err := io.ReadFull(reply.Body, p)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errCutOff
	}
	return err
}

var errCutOff = errors.New("the server's reply was cut off")

func statusError(reply *http.Response) error {
	text := fmt.Sprintf("the server answered %d %s", reply.StatusCode, http.StatusText(reply.StatusCode))
	body, _ := io.ReadAll(io.LimitReader(reply.Body, maxErrorReply)) // the status will do without it
	if reason := xrpcReason(body); reason != "" {
		text += ": " + reason
	}
	return errors.New(text)
}

// xrpcReason returns the name and message of an XRPC error, quoted, or "" if body is none.
func xrpcReason(body []byte) string {
	var reply struct{ Error, Message string }
	if json.Unmarshal(body, &reply) != nil || reply.Error == "" {
		return ""
	}
	return fmt.Sprintf("%.300q", strings.TrimSuffix(reply.Error+": "+reply.Message, ": "))
}

// get requests a range, or the whole file for "".
func (r *remote) get(byteRange string) (*http.Response, error) {
	ctx, cancel := context.WithCancelCause(r.ctx)
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, r.url, nil)
	if err != nil {
		cancel(nil)
		return nil, withoutURL(err)
	}
	request.Header.Set("User-Agent", r.userAgent)
	if byteRange != "" {
		request.Header.Set("Range", byteRange)
		request.Header.Set("Accept-Encoding", "identity")
		// If-Range never matches a weak ETag. The reply's is compared all the same.
		if v := r.version.etag + r.version.modified; v != "" && !strings.HasPrefix(v, "W/") {
			request.Header.Set("If-Range", v)
		}
	}
	body := &watchedBody{ctx: ctx, cancel: cancel, limit: r.stall}
	body.timer = time.AfterFunc(r.stall, func() { cancel(fmt.Errorf("the server sent nothing for %v", r.stall)) })
	reply, err := http.DefaultClient.Do(request)
	body.timer.Stop()
	if err != nil {
		defer cancel(nil)
		return nil, body.explain(withoutURL(err))
	}
	body.body, reply.Body = reply.Body, body
	return reply, nil
}

func withoutURL(err error) error {
	if urlErr, ok := errors.AsType[*url.Error](err); ok {
		return urlErr.Err
	}
	return err
}

// A watchedBody fails if one read waits too long. The time between reads is
// free, since the output may be going to a pager.
type watchedBody struct {
	body   io.ReadCloser
	ctx    context.Context
	cancel context.CancelCauseFunc
	timer  *time.Timer
	limit  time.Duration
}

func (b *watchedBody) Read(p []byte) (int, error) {
	b.timer.Reset(b.limit)
	n, err := b.body.Read(p)
	b.timer.Stop()
	return n, b.explain(err)
}

func (b *watchedBody) explain(err error) error {
	switch {
	case err != nil && b.ctx.Err() != nil:
		return context.Cause(b.ctx)
	case errors.Is(err, io.ErrUnexpectedEOF):
		return errCutOff
	}
	return err
}

func (b *watchedBody) Close() error {
	defer b.cancel(nil)
	return b.body.Close()
}
