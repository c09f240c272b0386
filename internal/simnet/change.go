package simnet

import (
	"slices"
	"strings"
	"time"
)

// Announce returns what the reference PDS sends for a new account: #identity, #account, a #commit with
// no ops and no prevData, and #sync. For a repo that has records, the #commit is left out.
func (a *Account) Announce() Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	head := a.head()
	messages := []*message{identityMessage(a.did, a.handle), accountMessage(a.did, a.status)}
	if head.records == 0 && a.file == "" {
		first := commitBody{did: a.did, rev: head.rev, commit: head.commit.cid, parts: []part{{node: head.top()}}, signed: head}
		messages = append(messages, first.message())
	}
	return a.event(append(messages, a.syncMessage())...)
}

func (a *Account) syncMessage() *message { return syncMessage(a.did, a.reportedRev(), a.head().commit) }

// Deactivate withdraws the account, and returns the #account.
func (a *Account) Deactivate() Event { return a.withdraw(Deactivated) }

// Takedown is the host's takedown, and returns the #account. See also [Relay.Takedown].
func (a *Account) Takedown() Event { return a.withdraw(Takendown) }

// Suspend withdraws the account, and returns the #account.
func (a *Account) Suspend() Event { return a.withdraw(Suspended) }

// Delete makes the host forget the account, and returns the #account. The DID still resolves.
func (a *Account) Delete() Event { return a.withdraw(Deleted) }

func (a *Account) withdraw(status Status) Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.status = status
	return a.event(accountMessage(a.did, status))
}

// Reactivate brings the account back with its whole repo, also after [Account.Delete] or [Account.Tombstone].
// It returns #account, #identity and a #sync with the rev unchanged.
func (a *Account) Reactivate() Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.status, a.tombstoned = Active, false
	return a.activation()
}

func (a *Account) activation() Event {
	return a.event(accountMessage(a.did, a.status), identityMessage(a.did, a.handle), a.syncMessage())
}

// DeleteWithTombstoneFrame is [Account.Delete], but returns the retired #tombstone frame.
func (a *Account) DeleteWithTombstoneFrame() Event {
	a.Delete()
	return a.event(&message{beforeSeq: frameHeader("#tombstone").object(3).text("did").text(a.did)})
}

// Tombstone makes the DID resolve to 410, and returns an #identity. The host does not notice.
// See also [Config.TombstoneNotFound].
func (a *Account) Tombstone() Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.tombstoned = true
	return a.event(identityMessage(a.did, ""))
}

// Identity changes nothing, and returns an #identity.
func (a *Account) Identity() Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.event(identityMessage(a.did, a.handle))
}

// SetHandle changes the handle, and returns the #identity. If another account had the handle,
// it now resolves to this one.
func (a *Account) SetHandle(handle string) Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.net.mu.Lock()
	defer a.net.mu.Unlock()
	if a.net.byHandle[a.handle] == a {
		delete(a.net.byHandle, a.handle)
	}
	a.handle = strings.ToLower(handle)
	a.net.byHandle[a.handle] = a
	return a.event(identityMessage(a.did, a.handle))
}

// Sync changes nothing, and returns a #sync with the current commit.
func (a *Account) Sync() Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.event(a.syncMessage())
}

// Resign signs the same root under a new rev, and returns the #sync.
func (a *Account) Resign() Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.event(a.resign())
}

func (a *Account) resign() *message {
	head := a.editable()
	a.advance(a.sign(head.tree, head.records))
	return a.syncMessage()
}

// RotateKey gives the account a new key on the same curve, and signs the same root with it.
// It returns #identity and #sync.
func (a *Account) RotateKey() Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.event(a.rotate(), a.resign())
}

// RotateKeyOnly changes the key without a new commit, so that the export does not verify until the
// next one. It returns the #identity.
func (a *Account) RotateKeyOnly() Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.event(a.rotate())
}

func (a *Account) rotate() *message {
	a.key = newKey(a.author.rng, a.key.curve())
	return identityMessage(a.did, "")
}

// A Remnant is what a host says of an account that left it.
type Remnant int

// The remnants.
const (
	LeaveDeactivated Remnant = iota // listed as deactivated, at the state it had
	LeaveNothing                    // RepoNotFound
	LeaveActive                     // listed and exported, at the state it had
)

// Migrate moves the account to another host, with its key, commit and status. It returns the new host's
// #account, #identity and #sync. A real migration also changes the key: follow with [Account.RotateKey].
func (a *Account) Migrate(to *Host, remnant Remnant) Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.former == nil {
		a.former = map[*Host]view{}
	}
	status := map[Remnant]Status{LeaveDeactivated: Deactivated, LeaveNothing: Deleted, LeaveActive: Active}[remnant]
	a.former[a.host] = view{status: status, head: a.head(), rev: a.head().rev, listed: a.head()}
	to.unwipe(a)
	if _, returning := a.former[to]; !returning {
		to.enrol(a)
	}
	a.host, a.imported = to, nil
	return a.activation()
}

// DeleteRemnant makes a host that the account has left forget it. It returns that host's #account.
func (a *Account) DeleteRemnant(at *Host) Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.former[at] = view{status: Deleted}
	return a.event(accountMessage(a.did, Deleted))
}

// Recreate makes a new account under the same DID, as the owner of a did:web can: active, with another key,
// other records and a lower rev. It returns #account, #identity and #sync.
func (a *Account) Recreate(records int) Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.editable()
	a.rotate()
	a.status, a.tombstoned, a.history = Active, false, nil
	a.clock = a.net.config.Epoch.Add(-time.Hour).UnixMicro()
	a.advance(a.sign(a.author.tree(records), records))
	return a.activation()
}

// Rollback goes back by steps commits, or as far as [Config.History] allows, as an import of an older
// export does on the reference PDS. The #sync that it returns has a new rev around the old signed commit.
// Until the next commit, the host's getRepoStatus and getLatestCommit give that new rev, and its listRepos
// gives the head and rev from before the rollback.
//
// A commit that an earlier key signed is restored as it is, and so does not verify.
// With no older state, nothing changes and the event is empty.
func (a *Account) Rollback(steps int) Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	before := a.editable()
	keep := max(len(a.history)-steps, 1)
	if keep >= len(a.history) {
		return Event{}
	}
	a.history = slices.Delete(a.history, keep, len(a.history))
	a.imported = &importedRevs{rev: a.nextRev(), listed: before}
	return a.event(a.syncMessage())
}

// Fork replaces the current state by one with the same rev and another root, and returns the #sync.
func (a *Account) Fork() Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	head := a.editable()
	d := newDraft(head, a.randomOps(head, 1))
	a.history = a.history[:len(a.history)-1]
	a.advance(signSnapshot(a.key, a.did, head.rev, d.tree, d.records))
	return a.event(a.syncMessage())
}
