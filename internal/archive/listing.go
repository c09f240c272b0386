package archive

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
)

// maxEmptyPages is how many pages in a row may have no file. S3 sends such pages while it steps over deleted ones.
const maxEmptyPages = 1000

// list does its own paging. The client's would follow a repeated token for ever,
// and take any XML for an empty bucket, after which a restore would load nothing.
func (b *bucket) list(ctx context.Context, dir string, visit func(string, time.Time) error) error {
	if dir != "" {
		dir += "/"
	}
	client, err := b.clientFor(ctx)
	if err != nil {
		return b.explain("list", dir, err)
	}
	pages := progress{tokens: map[string]bool{}, firstKeys: map[string]bool{}}
	for token := ""; ; {
		page, err := client.ListObjectsV2(b.name, b.prefix+dir, "", token, "", 0)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err == nil {
			err = pages.check(token, &page)
		}
		if err != nil {
			return b.explain("list", dir, err)
		}
		for i := range page.Contents {
			if err := visit(strings.TrimPrefix(page.Contents[i].Key, b.prefix), page.Contents[i].LastModified); err != nil {
				return err
			}
		}
		if !page.IsTruncated {
			return nil
		}
		if token = page.NextContinuationToken; pages.tokens[token] {
			return b.explain("list", dir, errRepeats)
		}
	}
}

var errRepeats = errors.New("the server repeats a page of the listing")

// progress is what a listing has shown so far.
type progress struct {
	tokens, firstKeys map[string]bool
	empty             int // pages in a row
}

// check takes note of the page that a token gave.
func (p *progress) check(token string, page *minio.ListBucketV2Result) error {
	p.tokens[token] = true
	switch {
	case page.Name == "":
		return errors.New("the reply is not a listing (check --s3-endpoint)")
	case len(page.Contents) == 0:
		if p.empty++; p.empty > maxEmptyPages {
			return fmt.Errorf("the server sent over %d empty pages in a row", maxEmptyPages)
		}
	case p.firstKeys[page.Contents[0].Key]:
		return errRepeats
	default:
		p.firstKeys[page.Contents[0].Key], p.empty = true, 0
	}
	return nil
}

// clientFor returns a client whose requests end with ctx, as its call for one page takes no context.
func (b *bucket) clientFor(ctx context.Context) (client *minio.Core, err error) {
	opts := b.options
	opts.Transport = boundTransport{ctx, opts.Transport}
	if opts.Region, err = b.client.GetBucketLocation(ctx, b.name); err != nil {
		return nil, err
	}
	return minio.NewCore(b.client.EndpointURL().Host, &opts)
}

type boundTransport struct {
	ctx  context.Context
	next http.RoundTripper
}

func (t boundTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	return t.next.RoundTrip(r.WithContext(t.ctx))
}
