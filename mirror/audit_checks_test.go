package mirror_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"strings"
	"testing"
	"time"

	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/internal/testenv"
	"github.com/starmirror/starmirror/mst"
	"github.com/starmirror/starmirror/star"
	"github.com/starmirror/starmirror/store"
)

func (r *rig) wantFinding(a *simnet.Account, words string) {
	r.Helper()
	if finding, err := r.m.Audit(r.Context(), a.DID()); err != nil || !strings.Contains(finding, words) || words == "" && finding != "" {
		r.Errorf("the audit found %q, %v; want %q", finding, err, words)
	}
}

func (r *rig) reportCorrupt(a *simnet.Account) {
	r.damage(a)
	h := r.head(a)
	r.must(r.m.ReportCorrupt(&h, errors.New("rot")))
}

func TestTheAuditFindsAChangedHead(t *testing.T) {
	for name, c := range map[string]struct {
		edit  func(h *store.Head, older []byte)
		words string
	}{
		"signature": {func(h *store.Head, _ []byte) {
			h.Commit = bytes.Clone(h.Commit)
			h.Commit[bytes.Index(h.Commit, []byte("sig\x58\x40"))+10] ^= 1
		}, "signature"},
		"commit": {func(h *store.Head, older []byte) { h.Commit = older }, "signed root"},
		"root":   {func(h *store.Head, _ []byte) { h.Root = mst.EmptyRoot() }, "signed root"},
	} {
		t.Run(name, func(t *testing.T) {
			r, a := synced(t, 5)
			older := r.head(a).Commit
			a.WriteRandom(1).Emit()
			r.awaitIdle()
			r.editHead(a, func(_ *store.Batch, h *store.Head) { c.edit(h, older) })
			r.wantFinding(a, c.words)
			r.awaitEqual(a)
		})
	}
}

func TestTheAuditDoesNotTakeTheOutlinesWord(t *testing.T) {
	r, a := synced(t, 5000)
	outline := func() (*star.Outline, [][]byte) {
		view, err := r.store.View(a.DID())
		r.must(err)
		defer view.Close()
		repo, err := view.Repo()
		r.must(err)
		return repo.Outline, repo.Changed
	}
	sound, _ := outline()
	r.damage(a)
	r.editHead(a, func(b *store.Batch, h *store.Head) { r.must(b.SetOutline(h, h, sound)) })
	if kept, changed := outline(); kept == nil || len(changed) > 0 {
		t.Fatal("the outline does not hide the damage")
	}
	r.wantFinding(a, "signed root")
}

func TestDamageInAReplacedCopyIsNotHeldAgainstTheNewOne(t *testing.T) {
	r, a := synced(t, 5)
	seen := r.head(a)
	r.must(r.m.Resync(a.DID()))
	r.awaitIdle()
	r.must(r.m.ReportCorrupt(&seen, errors.New("rot")))
	r.wantRepaired(a)
}

// heldPacks makes each Open wait for the test to hand it a file.
type heldPacks struct {
	opens chan chan []byte
	held  mst.CID
	err   error
}

func (p *heldPacks) Commit(context.Context, string) (mst.CID, error) { return p.held, p.err }

func (p *heldPacks) Open(ctx context.Context, _ string) (io.ReadCloser, error) {
	for opens, file := p.opens, make(chan []byte); ; opens = nil {
		select {
		case opens <- file:
		case data := <-file:
			return io.NopCloser(bytes.NewReader(data)), nil
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// withHeldPacks returns a running rig that has one repo, which is empty.
func withHeldPacks(t *testing.T) (*rig, *simnet.Account, *heldPacks) {
	r := newRig(t, simnet.Config{})
	a, packs := r.account(0), &heldPacks{opens: make(chan chan []byte)}
	r.cfg.Packs, r.cfg.ArchiveInterval = packs, time.Hour
	r.start()
	r.awaitIdle()
	r.awaitEqual(a)
	return r, a, packs
}

func (r *rig) awaitOpen(p *heldPacks) chan<- []byte {
	r.Helper()
	select {
	case file := <-p.opens:
		return file
	case <-time.After(testenv.Patience):
		r.Fatal("no pack was opened")
		return nil
	}
}

func TestTheAuditComparesAPackWithItsRepo(t *testing.T) {
	other := mst.Sum([]byte("another commit"))
	for name, c := range map[string]struct {
		held              mst.CID
		err               error
		queued, withdrawn bool
		words             string
	}{
		"missing":               {err: fs.ErrNotExist, words: "missing"},
		"of another commit":     {held: other, words: "another commit"},
		"behind, and queued":    {held: other, queued: true},
		"damaged, and queued":   {queued: true, words: "damaged"},
		"of a withdrawn repo":   {held: other, withdrawn: true, words: "still has a pack"},
		"gone with its account": {err: fs.ErrNotExist, withdrawn: true},
	} {
		t.Run(name, func(t *testing.T) {
			r, a, packs := withHeldPacks(t)
			if c.withdrawn {
				a.Deactivate().Emit()
				r.awaitIdle()
			}
			r.editHead(a, func(_ *store.Batch, h *store.Head) {
				if h.Unarchived, h.ArchiveDue = (time.Time{}), (time.Time{}); c.queued {
					h.Unarchived, h.ArchiveDue = time.Now(), time.Now().Add(time.Hour)
				}
			})
			packs.held, packs.err = c.held, c.err
			r.wantFinding(a, c.words)
		})
	}
}

func TestASoundCopyIsNeverReplacedByItsPack(t *testing.T) {
	r, a, packs := withHeldPacks(t)
	a.Host().Down()
	r.must(r.m.Resync(a.DID()))
	r.await("a failed attempt", func() bool {
		select {
		case <-packs.opens:
			t.Fatal("the pack was opened")
		default:
		}
		return r.head(a).Job.Attempts > 0
	})
}

func TestAnOlderPackIsALastResortAndAnotherAccountsIsNone(t *testing.T) {
	r, a, packs := withHeldPacks(t)
	older, olderRev, strangers := a.CAR(), a.State().Rev, r.forgedExport(a, simnet.EnvelopeRepo)
	a.WriteRandom(1).Emit()
	r.awaitEqual(a)
	a.Host().Down()
	r.reportCorrupt(a)
	for i, file := range [][]byte{older, older, older, strangers, older} {
		r.await("the next attempt", func() bool { h := r.head(a); return h.Job.Attempts >= i || !h.Corrupt })
		if h := r.head(a); !h.Corrupt {
			t.Fatalf("attempt %d stored the rev %s", i, h.Rev)
		}
		r.awaitOpen(packs) <- file
	}
	r.await("the older pack", func() bool { return r.head(a).Rev == olderRev })
}

func TestAPackDoesNotReplaceWhatCameWhileItWasRead(t *testing.T) {
	for name, overtake := range map[string]func(*rig, *simnet.Account){
		"a commit": func(r *rig, a *simnet.Account) {
			a.WriteRandom(1).Emit()
			r.await("the commit", func() bool { return r.head(a).Rev == a.State().Rev })
		},
		"an import": func(r *rig, a *simnet.Account) {
			_, _, err := r.m.Import(r.Context(), bytes.NewReader(a.CAR()))
			r.must(err)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r, a, packs := withHeldPacks(t)
			file := a.CAR()
			// The job fails before its download, so no event is parked.
			mend := r.net.PLC().Inject(simnet.Fault{Kind: simnet.ServerError})
			a.Host().Down()
			r.reportCorrupt(a)
			open := r.awaitOpen(packs)
			mend()
			overtake(r, a)
			want := r.head(a)
			open <- file
			r.await("the end of the job", func() bool { return r.head(a).Job.Attempts > 0 })
			if h := r.head(a); h.Slot != want.Slot || h.Rev != want.Rev {
				t.Errorf("the pack replaced the copy at %s", want.Rev)
			}
		})
	}
}
