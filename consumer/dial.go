package consumer

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/gorilla/websocket"
)

const maxRedirects = 5

// dial connects through conn, which is closed when ctx ends.
func (c *Consumer) dial(ctx context.Context, cursor int64, conn *watchedConn, workers *sync.WaitGroup) (*websocket.Conn, ending) {
	link, err := url.Parse(subscribeURL(c.cfg.URL, cursor))
	if err != nil {
		return nil, ending{err: err}
	}
	// The operator chose the first server, so it may be private. Once a public one has spoken, no later one may.
	guarded, where := false, ""
	for hops := 0; ; hops++ {
		r := route{link: link, guarded: guarded, custom: c.cfg.Dial}
		ws, resp, err := c.handshake(ctx, &r, conn, workers) //nolint:bodyclose // handshake has closed it
		switch {
		case err == nil:
			return ws, ending{}
		case resp == nil:
			return nil, ending{err: fmt.Errorf("cannot connect%s: %w", where, err)}
		case resp.StatusCode/100 != 3 || resp.Header.Get("Location") == "":
			return nil, c.refused(resp, where)
		case hops == maxRedirects:
			return nil, ending{err: fmt.Errorf("the server redirects more than %d times", maxRedirects)}
		}
		guarded = guarded || !r.private(ctx, conn.Conn)
		link, err = redirectTarget(link, resp.Header.Get("Location"))
		if err != nil {
			return nil, ending{err: err}
		}
		where = fmt.Sprintf(" after a redirect to %.100q", link.Host)
	}
}

// handshake asks one server for the stream.
func (c *Consumer) handshake(ctx context.Context, r *route, conn *watchedConn, workers *sync.WaitGroup) (*websocket.Conn, *http.Response, error) {
	dialer := websocket.Dialer{HandshakeTimeout: c.cfg.IdleTimeout, ReadBufferSize: readBufferSize}
	dialer.NetDialContext = func(dialCtx context.Context, network, addr string) (net.Conn, error) {
		raw, err := r.open(dialCtx, network, addr)
		if err != nil {
			return nil, err
		}
		conn.Conn, conn.greeted = raw, 0
		workers.Go(func() { // closing is the only way to end a blocked handshake or read
			<-ctx.Done()
			_ = raw.Close()
		})
		return conn, nil
	}
	header := http.Header{}
	if c.cfg.UserAgent != "" {
		header.Set("User-Agent", c.cfg.UserAgent)
	}
	ws, resp, err := dialer.DialContext(ctx, r.link.String(), header)
	if resp != nil {
		_ = resp.Body.Close()
	}
	return ws, resp, err
}

// refused describes a reply that is no upgrade.
func (c *Consumer) refused(resp *http.Response, where string) ending {
	end := ending{
		err:        fmt.Errorf("the server answered HTTP %d %s in place of a firehose%s", resp.StatusCode, http.StatusText(resp.StatusCode), where),
		retryAfter: retryAfter(resp.Header.Get("Retry-After"), time.Now()),
	}
	switch resp.StatusCode {
	case http.StatusNotImplemented: // asking again soon will not help
		end.retryAfter = max(end.retryAfter, c.cfg.MaxBackoff)
	case http.StatusOK, http.StatusBadRequest, http.StatusUnauthorized, http.StatusUpgradeRequired:
		end.err = fmt.Errorf("%w; a proxy in front of it may be dropping the Upgrade header", end.err)
	}
	return end
}

// redirectTarget returns where a redirect leads. The cursor stays ours, whatever the server made of it.
func redirectTarget(from *url.URL, location string) (*url.URL, error) {
	to, err := from.Parse(location)
	if err != nil || to.Hostname() == "" || to.User != nil {
		return nil, errors.New("the server redirects to something that is not a server's URL")
	}
	to.Scheme = strings.Replace(to.Scheme, "http", "ws", 1)
	if to.Scheme != "wss" && to.Scheme != from.Scheme {
		return nil, fmt.Errorf("the server redirects to %.100q, which is not over TLS", location)
	}
	if strings.Trim(to.Path, "/") == "" {
		to.Path, to.RawPath = subscribePath, ""
	}
	query := to.Query()
	query["cursor"] = from.Query()["cursor"]
	to.RawQuery, to.Fragment = query.Encode(), ""
	return to, nil
}

// retryAfter reads a Retry-After header, which holds seconds or a date.
func retryAfter(value string, now time.Time) time.Duration {
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil || errors.Is(err, strconv.ErrRange) {
		return min(time.Duration(uint32(seconds))*time.Second, maxRetryAfter)
	}
	if date, err := http.ParseTime(value); err == nil {
		return min(max(date.Sub(now), 0), maxRetryAfter)
	}
	return 0
}
