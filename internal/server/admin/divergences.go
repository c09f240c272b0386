package admin

import (
	"net/http"
	"strconv"

	"github.com/starmirror/starmirror/store"
)

const (
	defaultLimit = 50
	// MaxLimit is the most divergences in one reply.
	MaxLimit = 1000
)

// Divergences is the reply of /api/divergences, newest first.
type Divergences struct {
	Divergences []store.Divergence `json:"divergences"`
	// Cursor is absent on the last page.
	Cursor string `json:"cursor,omitempty"`
}

func (s *Server) divergences(r *http.Request) (reply Divergences, err error) {
	query := r.URL.Query()
	limit, before, did := defaultLimit, uint64(0), ""
	if text := query.Get("limit"); text != "" {
		if limit, err = strconv.Atoi(text); err != nil || limit < 1 || limit > MaxLimit {
			return reply, invalid("limit must be a number from 1 to %d", MaxLimit)
		}
	}
	if text := query.Get("cursor"); text != "" {
		if before, err = strconv.ParseUint(text, 10, 64); err != nil {
			return reply, invalid("cursor must come from an earlier reply")
		}
	}
	if id := query.Get("did"); id != "" {
		if did, err = s.resolve(r.Context(), id); err != nil {
			return reply, err
		}
	}
	list, err := s.cfg.Store.Divergences(did, before, limit+1)
	if len(list) > limit {
		list = list[:limit]
		reply.Cursor = strconv.FormatUint(list[limit-1].ID, 10)
	}
	for i := range list {
		if list[i].Paths == nil {
			list[i].Paths = []string{}
		}
	}
	reply.Divergences = list
	return reply, err
}
