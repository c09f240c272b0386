package upstream

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/starmirror/starmirror/internal/upstream/origin"
	"github.com/starmirror/starmirror/mirror"
)

const (
	maxRedirects = 5

	// maxSmallBody caps DID documents, errors and replies about one account, all a few KiB at most.
	maxSmallBody = 64 << 10
)

// A request is one GET, with the redirects that follow from it.
type request struct {
	base   string
	target string // path and query, escaped
	header http.Header
	table  *hostTable
	limit  int64 // on the body, in bytes

	oneRepo  bool // it is about one repo, and so may a 503 be
	optional bool // 404 and 410 are answers, not failures of the host
}

// get returns the body of a 200 reply. Other replies become a *statusError or a *mirror.BusyError.
func (c *Client) get(ctx context.Context, r request) (*body, error) {
	asked, err := origin.Parse(r.base)
	if err != nil {
		return nil, fmt.Errorf("the host %q %w", printable(r.base), err)
	}
	h, link := r.table.get(asked), asked+r.target
	for hops := 0; ; hops++ {
		b, err := c.send(ctx, h, link, r.header)
		if err != nil {
			return nil, err
		}
		code := b.resp.StatusCode
		if code == http.StatusOK {
			h.answered(b.latency, statedPause(b.resp.Header, false, time.Now()), false)
			b.limit = r.limit
			return b, nil
		}
		data, _ := c.readAll(b) // a body that cannot be read names no error, and that is all
		if location := b.resp.Header.Get("Location"); location == "" || code/100 != 3 {
			return nil, c.rejected(r, b, data, h.base != asked)
		}
		h.answered(b.latency, statedPause(b.resp.Header, false, time.Now()), false)
		if hops == maxRedirects {
			return nil, h.failed(fmt.Errorf("more than %d redirects", maxRedirects))
		}
		next, base, err := redirectTarget(b.resp)
		if err != nil {
			return nil, h.failed(err)
		}
		h, link = r.table.get(base), base+next.RequestURI()
	}
}

func redirectTarget(resp *http.Response) (*url.URL, string, error) {
	u, err := resp.Location()
	if err != nil {
		return nil, "", errors.New("redirects to something that is not a URL")
	}
	base, err := origin.Parse((&url.URL{Scheme: u.Scheme, User: u.User, Host: u.Host}).String())
	if err != nil {
		return nil, "", fmt.Errorf("redirects to a URL that %w", err)
	}
	return u, base, nil
}

// send waits for the host's turn, and makes one round trip.
func (c *Client) send(ctx context.Context, h *host, link string, header http.Header) (*body, error) {
	transport, err := c.transport(h.base)
	if err != nil {
		h.requests.Add(1)
		return nil, h.failed(err)
	}
	if err := h.await(ctx); err != nil {
		return nil, err
	}
	inner, cancel := context.WithCancel(ctx)
	req, err := http.NewRequestWithContext(inner, http.MethodGet, link, nil)
	if err != nil {
		cancel()
		return nil, h.failed(err)
	}
	req.Header = header

	start, timer := time.Now(), time.AfterFunc(patience, cancel)
	resp, err := transport.RoundTrip(req) //nolint:bodyclose // the body that is returned closes it
	inTime := timer.Stop()
	if err == nil && inTime {
		return &body{
			ctx: ctx, cancel: cancel, timer: timer, host: h, resp: resp,
			latency: time.Since(start), limit: maxSmallBody, credit: patience,
		}, nil
	}
	cancel()
	if err == nil {
		resp.Body.Close()
	}
	switch {
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case errors.Is(err, ErrPrivateHost):
		return nil, h.failed(err) // no pause, which would hide the reason
	case !inTime:
		err = fmt.Errorf("no reply within %v", patience)
	case errors.Is(err, io.EOF):
		err = errors.New("hung up without a reply")
	}
	err = h.failed(err)
	h.missed()
	return nil, err
}

// rejected returns the error for a reply that is neither 200 nor a redirect, and pauses the host if it asks for that.
func (c *Client) rejected(r request, b *body, data []byte, redirected bool) error {
	h, header := b.host, b.resp.Header
	e := &statusError{Code: b.resp.StatusCode, redirected: redirected}
	var xrpc struct{ Error, Message string }
	if json.Unmarshal(data, &xrpc) == nil {
		e.Name, e.Message = printable(xrpc.Error), printable(xrpc.Message)
	}

	// A mirror answers 503 with Retry-After for a repo that it has yet to download.
	// From a proxy in front of a PDS, the same is about the whole host.
	later := e.Code == http.StatusServiceUnavailable && header.Get("Retry-After") != ""
	notYet := later && r.oneRepo && (e.Name != "" || h.base == c.cfg.Source)
	refused := e.Code == http.StatusTooManyRequests || later && !notYet
	until := h.answered(b.latency, statedPause(header, refused, time.Now()), refused)

	absent := r.optional && (e.Code == http.StatusNotFound || e.Code == http.StatusGone)
	switch {
	case refused:
		_ = h.failed(e)
		return &mirror.BusyError{Host: h.base, Until: until}
	case notYet || absent || e.refusal() || e.Code == http.StatusNotImplemented:
		return &hostError{h.base, e.Error(), e}
	}
	return h.failed(e)
}

// fetch makes a request for a small reply, and hands its body to parse.
// An error from parse counts as a failure of the host.
func (c *Client) fetch(ctx context.Context, r request, parse func([]byte) error) error {
	b, err := c.get(ctx, r)
	if err != nil {
		return err
	}
	data, err := c.readAll(b)
	if err != nil {
		return err
	}
	if err := parse(data); err != nil {
		return b.host.failed(fmt.Errorf("bad reply: %w", err))
	}
	return nil
}
