package server

import (
	"io"
	"net/http"
	"strings"

	"github.com/starmirror/starmirror/star"
	"github.com/starmirror/starmirror/store"
)

// exportMemory is how much of a CAR is held in memory before it spills to a file.
const exportMemory = 4 << 20

var asFormat = format{"car or star-lite", func(s string) bool {
	return s == "car" || s == "star-lite" || s == carType || s == starType
}}

// An export is a form in which getRepo gives a repo.
type export struct {
	star       bool
	collection string // "" for the whole repo
}

func (s *Server) getRepo(c *call) error {
	c.w.Header().Set("Vary", "Accept, Accept-Encoding")
	did := c.query.required("did", asDID)
	c.query.optional("since", asTID) // no history is kept, and the whole repo is a valid answer
	e := export{star: prefersStar(c.r.Header), collection: c.query.optional("collection", asNSID)}
	if accept := c.query.optional("accept", asFormat); accept != "" {
		e.star = strings.HasSuffix(accept, "star-lite")
	}
	head, err := s.find(c, did)
	if err != nil {
		return err
	}
	// These two need the head alone, and so no slot.
	if etag := e.etag(&head, c.coding); unchanged(c.r.Header, etag) {
		c.w.Header().Set("Etag", etag)
		c.w.WriteHeader(http.StatusNotModified)
		return nil
	}
	if c.r.Method == http.MethodHead {
		e.describe(c, &head)
		return nil
	}
	return s.fromView(c, did, s.exports, func(t *transfer, view *store.View) error {
		repo, err := t.repo(view)
		if err != nil {
			return err
		}
		e.describe(c, &view.Head)
		t.compress()
		return e.write(t, repo, s.exportOptions())
	})
}

func (s *Server) exportOptions() star.Options {
	return star.Options{MemoryBudget: exportMemory, TempDir: s.cfg.TempDir}
}

// suffix is the end of the file's name.
func (e export) suffix() string {
	suffix := ".car"
	if e.star {
		suffix = ".star-lite"
	}
	if e.collection != "" {
		suffix = "." + e.collection + suffix
	}
	return suffix
}

// etag is weak for a compressed body, whose bytes depend on the encoder's version.
func (e export) etag(head *store.Head, c coding) string {
	tag := head.CommitCID().String() + e.suffix()
	if c == identity {
		return `"` + tag + `"`
	}
	return `W/"` + tag + "." + string(c) + `"`
}

func (e export) describe(c *call, head *store.Head) {
	h := c.w.Header()
	h.Set("Content-Type", carType)
	if e.star {
		h.Set("Content-Type", starType)
	}
	if c.coding != identity {
		h.Set("Content-Encoding", string(c.coding))
	}
	h.Set("Etag", e.etag(head, c.coding))
	h.Set("Content-Disposition", attachment(head.DID, "@"+head.Rev+e.suffix()))
}

// attachment names a download. The syntax of DIDs, revs and NSIDs leaves nothing to quote.
func attachment(did, suffix string) string {
	return `attachment; filename="` + strings.NewReplacer(":", "-", "%", "-").Replace(did) + suffix + `"`
}

func (e export) write(w io.Writer, repo *star.Repo, opts star.Options) error {
	switch {
	case e.collection == "" && e.star:
		return repo.WriteStar(w)
	case e.collection == "":
		return repo.WriteCAR(w, opts)
	}
	from, to := star.PrefixRange(e.collection + "/")
	if !e.star {
		return repo.WriteSlice(w, from, to, opts)
	}
	// The file's own root would fit damaged records too, so the signed root has to vouch for them first.
	if err := repo.WriteSlice(io.Discard, from, to, opts); err != nil {
		return err
	}
	part := star.Repo{Source: rangeSource{repo.Source, string(from), string(to)}}
	outline, err := part.ComputeOutline()
	if err != nil {
		return err
	}
	part.Header.Root = outline.Root()
	return part.WriteStar(w)
}

// A rangeSource is the records of a source with keys in [from, to).
type rangeSource struct {
	whole    star.Source
	from, to string
}

func (s rangeSource) Scan(from, to []byte, visit func(key, record []byte) error) error {
	end := s.to
	if to != nil {
		end = min(end, string(to))
	}
	return s.whole.Scan([]byte(max(s.from, string(from))), []byte(end), visit)
}

// getProof answers com.atproto.sync.getRecord.
func (s *Server) getProof(c *call) error {
	did, path := c.query.required("did", asDID), c.query.path()
	if _, err := s.find(c, did); err != nil {
		return err
	}
	return s.fromView(c, did, s.queries, func(t *transfer, view *store.View) error {
		repo, err := t.repo(view)
		if err != nil {
			return err
		}
		c.w.Header().Set("Content-Type", carType)
		return repo.WriteProof(t, []byte(path), s.exportOptions())
	})
}
