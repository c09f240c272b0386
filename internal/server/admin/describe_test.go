package admin

import (
	"slices"
	"testing"
	"time"

	"github.com/starmirror/starmirror/mirror"
	"github.com/starmirror/starmirror/store"
)

func TestWorkThatJumpsItsQueueIsNotShownAsOverdue(t *testing.T) {
	now := time.Now()
	head := store.Head{
		Unarchived: now, ArchiveDue: time.UnixMicro(1),
		Job: store.Job{Need: 1, Due: now.Add(49*time.Hour + 30*time.Minute), Attempts: 2},
	}
	repo := describe(&head, mirror.Standing{Known: true})
	if repo.ArchiveDue.Before(now) {
		t.Errorf("the archive is due at %v", repo.ArchiveDue)
	}
	for _, want := range []Fact{{"Archive", "queued or under way"}, {"Job", "due in 2 d 1 h, after 2 failures"}} {
		if !slices.Contains(repo.Facts(), want) {
			t.Errorf("%v lacks %v", repo.Facts(), want)
		}
	}
}
