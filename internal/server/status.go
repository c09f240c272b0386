package server

import (
	"net/http"

	"github.com/starmirror/starmirror/mirror"
	"github.com/starmirror/starmirror/store"
)

// notReady names the 503 for a repo that is followed and cannot be served yet. The relay uses the same name.
const notReady = "RepoNotSynchronized"

func repoNotFound(id string) error {
	return refuse(http.StatusBadRequest, "RepoNotFound", "this mirror has no repo for "+id)
}

// unacknowledged reports whether the mirror answers as if it had never heard of the account.
func unacknowledged(st mirror.Standing) bool {
	return !st.Known || st.Status == store.StatusDeleted || st.Status == store.StatusMissing
}

// gate returns the reason why a repo's data is not given out, or nil.
func (s *Server) gate(h *store.Head) error {
	return refusalFor(h.DID, s.cfg.Mirror.Standing(h))
}

func refusalFor(did string, st mirror.Standing) error {
	switch {
	case st.Served():
		return nil
	case unacknowledged(st):
		return repoNotFound(did)
	case st.Status == "":
		return unavailable(notReady, st.Waiting)
	}
	// Clients know no name for any other status, and take this one as final.
	name := "RepoDeactivated"
	switch st.Status {
	case store.StatusTakendown:
		name = "RepoTakendown"
	case store.StatusSuspended:
		name = "RepoSuspended"
	}
	return refuse(http.StatusBadRequest, name, "the status of "+did+" is "+st.Status)
}

func (s *Server) servedHead(did string) (store.Head, error) {
	head, err := s.cfg.Store.Head(did)
	if err == nil {
		err = s.gate(&head)
	}
	return head, err
}

// locate ends the reading of parameters, and returns the head of a DID that this node owns.
func (s *Server) locate(c *call, did string) (store.Head, error) {
	if c.query.err != nil {
		return store.Head{}, c.query.err
	}
	if err := s.own(c, did); err != nil {
		return store.Head{}, err
	}
	restoring := s.cfg.Mirror.Restoring() // asked first, as the pack may be the last to be loaded
	head, err := s.cfg.Store.Head(did)
	if err == nil && !head.Known && restoring {
		err = stillRestoring()
	}
	return head, err
}

// stillRestoring stands in for an answer that clients would take as final, or as whole.
func stillRestoring() error {
	return unavailable(notReady, "this node is still restoring its repos from the bucket")
}

// find is locate for a route that gives out the repo's data.
func (s *Server) find(c *call, did string) (store.Head, error) {
	head, err := s.locate(c, did)
	if err == nil {
		err = s.gate(&head)
	}
	return head, err
}

func (s *Server) getLatestCommit(c *call) error {
	head, err := s.find(c, c.query.required("did", asDID))
	if err != nil {
		return err
	}
	return c.reply(struct {
		CID string `json:"cid"`
		Rev string `json:"rev"`
	}{head.CommitCID().String(), head.Rev})
}

func (s *Server) getRepoStatus(c *call) error {
	head, err := s.locate(c, c.query.required("did", asDID))
	if err != nil {
		return err
	}
	st := s.cfg.Mirror.Standing(&head)
	if unacknowledged(st) || st.Waiting != "" {
		return refusalFor(head.DID, st)
	}
	reply := struct {
		DID    string `json:"did"`
		Active bool   `json:"active"`
		Status string `json:"status,omitempty"`
		Rev    string `json:"rev,omitempty"`
	}{DID: head.DID, Active: st.Served(), Status: st.Status}
	if reply.Active {
		reply.Rev, reply.Status = head.Rev, head.RelayNotice
	}
	return c.reply(reply)
}
