package simulation

import (
	"testing"

	"github.com/starmirror/starmirror/internal/simnet"
)

// A host that is restored from a backup announces nothing, and its accounts go on writing.
func TestACommitOnTopOfASilentForkLeavesAKeptCopy(t *testing.T) {
	t.Parallel()
	s := newSite(t, simnet.Config{})
	s.settings.All = true
	a := s.account(nil)
	s.mirrorAll()
	displaced := a.State().Commit
	a.Fork()
	deleteRecords(a, 1).Emit()
	s.eventually(s.serves(a))
	if kept, err := s.kept(a); err != nil || len(kept) != 1 || kept[0].commit != displaced {
		t.Errorf("the kept copies are %+v (%v), want the commit %s", kept, err, displaced)
	}
}
