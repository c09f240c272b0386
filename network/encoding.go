package network

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/klauspost/compress/flate"
	"github.com/klauspost/compress/gzip"
)

const (
	gzipMagic = "\x1f\x8b"
	zstdMagic = "\x28\xb5\x2f\xfd"

	// maxLayers allows for a proxy that compresses what is compressed already.
	maxLayers = 2
)

// readAll reads and closes b, and undoes its compression. The limit holds before and after that.
func (c *Client) readAll(b *body) ([]byte, error) {
	defer b.Close()
	r, err := b.inflated()
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(r)
	if err != nil {
		return nil, err
	}
	data, err = c.decompress(data, b.limit)
	if err != nil {
		return nil, b.host.failed(errors.New("cannot decompress the reply: " + err.Error()))
	}
	if int64(len(data)) > b.limit {
		return nil, b.host.failed(tooLong(b.limit))
	}
	return bytes.TrimPrefix(data, []byte("\uFEFF")), nil
}

// inflated undoes a Content-Encoding that the content does not show. gzip and
// zstd go by content, which also works where a proxy has dropped or kept the header wrongly.
func (b *body) inflated() (io.Reader, error) {
	switch strings.ToLower(b.resp.Header.Get("Content-Encoding")) {
	case "br", "compress":
		return nil, b.host.failed(fmt.Errorf("cannot decode the Content-Encoding %s, which was not asked for", b.resp.Header.Get("Content-Encoding")))
	case "deflate":
		// HTTP wants zlib's two bytes in front, and some servers leave them out.
		r := bufio.NewReader(b)
		if head, _ := r.Peek(2); len(head) == 2 && head[0]&0x0f == 8 && (int(head[0])<<8|int(head[1]))%31 == 0 {
			_, _ = r.Discard(2)
		}
		return &inflater{http.MaxBytesReader(nil, flate.NewReader(r), b.limit), b}, nil
	}
	return b, nil
}

// An inflater names the host in the errors of deflate.
type inflater struct {
	plain io.Reader
	body  *body
}

func (i *inflater) Read(p []byte) (int, error) {
	n, err := i.plain.Read(p)
	switch {
	case err == nil || errors.Is(err, io.EOF) || errors.Is(err, i.body.err):
		return n, err
	case errors.As(err, new(*http.MaxBytesError)):
		return n, i.body.host.failed(tooLong(i.body.limit))
	}
	return n, i.body.host.failed(errors.New("cannot decompress the reply: " + err.Error()))
}

func compressed(data []byte) bool {
	return bytes.HasPrefix(data, []byte(gzipMagic)) || bytes.HasPrefix(data, []byte(zstdMagic))
}

// decompress undoes gzip and zstd. It may stop once it has more than limit bytes.
func (c *Client) decompress(data []byte, limit int64) (_ []byte, err error) {
	for layer := 0; err == nil && layer < maxLayers && compressed(data); layer++ {
		if data[0] == zstdMagic[0] {
			data, err = c.unzstd.DecodeAll(data, nil)
			continue
		}
		var r *gzip.Reader
		r, err = gzip.NewReader(bytes.NewReader(data))
		if err == nil {
			data, err = io.ReadAll(io.LimitReader(r, limit+1))
		}
	}
	return data, err
}
