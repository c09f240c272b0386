package mirror

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/starmirror/starmirror/mst"
	"github.com/starmirror/starmirror/star"
	"github.com/starmirror/starmirror/store"
)

func TestWhatFollowsFromAHostsLatestCommit(t *testing.T) {
	at := func(rev string) store.Head { return store.Head{Slot: 1, Rev: rev, Commit: []byte(rev)} }
	says := func(rev string) latest { return latest{mst.Sum([]byte(rev)), rev} }
	corrupt, withdrawn, blocked, synced, waited := at("2"), at("2"), at("2"), at("2"), at("3")
	corrupt.Corrupt, withdrawn.RelayStatus, blocked.OperatorStatus = true, store.StatusTakendown, store.StatusTakendown
	synced.Job.Commit = says("3").cid
	waited.Job = store.Job{Behind: noon, Rev: "3"}
	waiting := at("2")
	waiting.Job = waited.Job
	for name, c := range map[string]struct {
		before, after store.Head
		theirs        latest
		need          needs
		want          step
	}{
		"our commit":                     {at("2"), at("2"), says("2"), needRepair, stepAgree},
		"our commit under a newer rev":   {at("2"), at("2"), latest{says("2").cid, "9"}, 0, stepAgree},
		"the commit that we had":         {at("2"), at("4"), says("2"), 0, stepAgree},
		"one that passed meanwhile":      {at("2"), at("4"), says("3"), 0, stepAgree},
		"one that came meanwhile":        {at("2"), at("4"), says("4"), 0, stepAgree},
		"a busy repo, ahead again":       {waited, waited, says("4"), 0, stepAgree},
		"the same in a repair":           {waited, waited, says("4"), needRepair, stepDownload},
		"a newer commit":                 {at("2"), at("2"), says("3"), 0, stepAwait},
		"a newer commit, still awaited":  {waiting, waiting, says("4"), 0, stepAwait},
		"a newer commit in a repair":     {at("2"), at("2"), says("3"), needRepair, stepDownload},
		"a newer commit that was synced": {synced, synced, says("3"), 0, stepDownload},
		"an older commit":                {at("2"), at("2"), says("1"), 0, stepDownload},
		"our rev with another commit":    {at("2"), at("2"), latest{says("3").cid, "2"}, 0, stepDownload},
		"our commit in a resync":         {at("2"), at("2"), says("2"), needDownload, stepDownload},
		"our commit over damage":         {corrupt, corrupt, says("2"), 0, stepDownload},
		"no copy":                        {store.Head{}, store.Head{}, says("2"), 0, stepDownload},
		"withdrawn by the relay":         {withdrawn, withdrawn, says("3"), needRepair, stepWithheld},
		"blocked by the operator":        {blocked, blocked, says("3"), needRepair, stepDownload},
	} {
		if got := judgeLatest(&c.before, &c.after, c.theirs, c.need); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}

func TestOnlyARepairDownloadsFromAHostThatNamesNoCommit(t *testing.T) {
	down := errors.New("down")
	for name, c := range map[string]struct {
		head    store.Head
		need    needs
		failure error
		want    bool
	}{
		"a repair":            {need: needRepair, failure: down, want: true},
		"a resync":            {need: needDownload, failure: down, want: true},
		"a routine look":      {need: needLook, failure: down},
		"a busy host":         {need: needRepair, failure: &BusyError{}},
		"an inactive account": {need: needRepair, failure: &InactiveError{}},
		"a withdrawn account": {head: store.Head{HostStatus: store.StatusDeactivated}, need: needRepair, failure: down},
	} {
		if got := downloadsUnanswered(&c.head, c.need, c.failure); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

func TestHowLongTheStreamHasToBringACommit(t *testing.T) {
	const s = time.Second
	for name, c := range map[string]struct {
		need                  needs
		audit, tip, now, want time.Duration // tip and now count from when the host was first ahead
	}{
		"just seen":              {want: 6 * s},
		"nearly passed":          {tip: 4 * s, now: 5 * s, want: 2 * s},
		"passed":                 {tip: 5 * s, now: 6 * s},
		"a routine round":        {need: patient, audit: time.Hour, tip: 5 * s, now: 6 * s, want: 56 * s},
		"a short audit interval": {need: patient, audit: 40 * s, want: 11 * s},
		"a stream far behind":    {tip: -time.Hour, want: 6 * s},
		"a stream long down":     {now: time.Hour, want: 15 * time.Minute},
		"past the replay window": {now: 25 * time.Hour},
	} {
		cfg := &Config{Tick: s, AuditInterval: c.audit, ReplayWindow: 24 * time.Hour}
		if got := streamWait(cfg, c.need, noon, noon.Add(c.tip), noon.Add(c.now)); got != c.want {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

func TestOnlySizeIsALastingFaultFromTheStart(t *testing.T) {
	large, wrong := fmt.Errorf("the repo is %w", star.ErrTooLarge), errors.New("bad signature")
	if !lasting(large, 0) || lasting(wrong, 13) || !lasting(wrong, 14) {
		t.Errorf("got %v, %v, %v; want true, false, true", lasting(large, 0), lasting(wrong, 13), lasting(wrong, 14))
	}
}
