package network

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
)

// sniffBytes is enough to tell text from a repo, and holds a CAR's header.
const sniffBytes = 512

// An export is the body of getRepo. Reading it fails if it is plainly no repo, so that the
// download counts as failed and not the repo as invalid. gzip and zstd are left to star.Open.
type export struct {
	*body
	client *Client
	rest   io.Reader // nil until the first Read
	failed error
}

func (e *export) Read(p []byte) (int, error) {
	if e.rest == nil && e.failed == nil {
		e.rest, e.failed = e.open()
	}
	if e.failed != nil {
		return 0, e.failed
	}
	return e.rest.Read(p)
}

func (e *export) open() (io.Reader, error) {
	r, err := e.inflated()
	if err != nil {
		return nil, err
	}
	start, err := io.ReadAll(io.LimitReader(r, sniffBytes))
	if err == nil && compressed(start) {
		start, err = io.ReadAll(io.LimitReader(io.MultiReader(bytes.NewReader(start), r), maxSmallBody))
	}
	if err != nil {
		return nil, err
	}
	// If the start alone does not decompress, the body is too long for an error page, or star.Open will say what is wrong.
	plain, err := e.client.decompress(start, sniffBytes)
	if err == nil {
		if err := notARepo(plain); err != nil {
			return nil, e.host.failed(err)
		}
	}
	return io.MultiReader(bytes.NewReader(start), r), nil
}

// notARepo judges an export by its first sniffBytes or more, or by the whole of a shorter one.
func notARepo(start []byte) error {
	header, width := binary.Uvarint(start)
	switch {
	case len(start) == 0:
		return errors.New("the export is empty")
	case strings.HasPrefix(http.DetectContentType(start), "text/"):
		return fmt.Errorf("sent text in place of an export: %.120q", start)
	case len(start) < sniffBytes && header == uint64(len(start)-width):
		return errors.New("the export ends after its CAR header")
	}
	return nil
}
