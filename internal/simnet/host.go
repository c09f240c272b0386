package simnet

import "net/http"

// A Host is a PDS. It serves getRepo, getLatestCommit, getRepoStatus, listRepos and resolveHandle
// as the reference PDS does.
type Host struct {
	*Server
	net *Network
	// accounts has everyone who was ever here, in order of arrival. It only grows, under the server's lock.
	accounts []*Account
}

// A view is what one server says of an account.
type view struct {
	status Status
	head   *snapshot
	// rev is for getRepoStatus and getLatestCommit, and listed for listRepos. A rollback sets them apart from head.
	rev    string
	listed *snapshot
}

type repoStatus struct {
	DID    string `json:"did"`
	Active bool   `json:"active"`
	Status Status `json:"status,omitempty"`
	Rev    string `json:"rev,omitempty"`
}

type latestCommit struct {
	CID string `json:"cid"`
	Rev string `json:"rev"`
}

func (v view) sendStatus(r *request) {
	body := repoStatus{DID: r.did, Active: v.status == Active, Status: v.status}
	if body.Active {
		body.Rev = v.rev
	}
	reply(r, http.StatusOK, body)
}

func (v view) sendLatestCommit(r *request) {
	reply(r, http.StatusOK, latestCommit{CID: v.head.commit.cid.String(), Rev: v.rev})
}

func (v view) row(did string) listedRepo {
	return listedRepo{DID: did, Head: v.listed.commit.cid.String(), Rev: v.listed.rev, Active: v.status == Active, Status: v.status}
}

func (h *Host) enrol(a *Account) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.accounts = append(h.accounts, a)
}

func (h *Host) enrolled() []*Account {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.accounts
}

// view gives Deleted for an account that the host does not know, or nil.
func (h *Host) view(a *Account) view {
	if a == nil {
		return view{status: Deleted}
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.host == h {
		v := view{status: a.status, head: a.head(), rev: a.reportedRev(), listed: a.head()}
		if a.imported != nil {
			v.listed = a.imported.listed
		}
		return v
	}
	if left := a.former[h]; left != nil {
		return view{status: Deactivated, head: left, rev: left.rev, listed: left}
	}
	return view{status: Deleted}
}

func (h *Host) handle(r *request) {
	switch r.method { // a host lacks the others
	case GetRepo:
		h.getRepo(r)
	case GetLatestCommit:
		if v := h.view(h.net.Account(r.did)); !refuse(r, v.status) {
			v.sendLatestCommit(r)
		}
	case GetRepoStatus:
		if v := h.view(h.net.Account(r.did)); v.status == Deleted {
			refuse(r, v.status)
		} else {
			v.sendStatus(r)
		}
	case ListRepos:
		h.listRepos(r)
	case ResolveHandle:
		h.net.resolveHandle(r)
	default:
		r.failUnknown()
	}
}

// refuse answers with the error for a status, and returns false if there is none.
func refuse(r *request, status Status) bool {
	switch status {
	case Active:
		return false
	case Deactivated:
		r.fail(http.StatusBadRequest, "RepoDeactivated", "Repo has been deactivated: "+r.did)
	case Takendown:
		r.fail(http.StatusBadRequest, "RepoTakendown", "Repo has been takendown: "+r.did)
	case Suspended:
		r.fail(http.StatusBadRequest, "RepoSuspended", "Repo has been suspended: "+r.did)
	case Deleted:
		r.fail(http.StatusBadRequest, "RepoNotFound", "Could not find repo for DID: "+r.did)
	}
	return true
}

func (h *Host) listRepos(r *request) {
	rows, cursor, ok := paginate(r, 500, h.enrolled(), func(a *Account) (listedRepo, bool) {
		v := h.view(a)
		if v.status == Deleted {
			return listedRepo{}, false
		}
		return v.row(a.did), true
	})
	if ok {
		r.sendListing(listing{Cursor: cursor, Repos: rows})
	}
}
