package network

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
)

// maxOperationsPage is ten times a usual page of 1,000 operations.
const maxOperationsPage = 8 << 20

// Operations returns a page of the PLC directory's export as it was sent: up to count lines of JSON,
// in at most 8 MiB. after is a seq or a time, or "" to send none. It fails with ErrUnsupported if the
// directory refuses the request, and with a *BusyError after a 429, which does not pause look-ups.
// Keeping to the export's own rate limit is left to the caller.
func (c *Client) Operations(ctx context.Context, after string, count int) (page []byte, err error) {
	query := url.Values{"count": {strconv.Itoa(count)}}
	if after != "" {
		query.Set("after", after)
	}
	r := request{base: c.cfg.PLC, target: "/export?" + query.Encode(), header: c.listHeader, table: c.operations, limit: maxOperationsPage}
	err = c.fetch(ctx, r, func(data []byte) error {
		page = data
		return nil
	})
	if code := statusOf(err).Code; code/100 == 4 && code != http.StatusRequestTimeout || code == http.StatusNotImplemented {
		return nil, fmt.Errorf("%w: %w", ErrUnsupported, err)
	}
	return page, err
}
