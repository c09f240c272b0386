package simulation

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap/zaptest/observer"
)

// A transcript is what happened in a run of days. It is safe for concurrent use.
type transcript struct {
	mu    sync.Mutex
	lines []string
}

func (t *transcript) add(at time.Time, text string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lines = append(t.lines, at.UTC().Format("2006-01-02 15:04:05.000000000 ")+strings.ReplaceAll(text, "\n", " "))
}

// String has the lines by time, and those of one instant by their text.
func (t *transcript) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	slices.Sort(t.lines)
	return strings.Join(t.lines, "\n") + "\n"
}

func (d *days) note(format string, args ...any) { d.noteAt(time.Now(), fmt.Sprintf(format, args...)) }

// noteAt leaves out the name of the data folder, which each run has its own of.
func (d *days) noteAt(at time.Time, text string) {
	d.transcript.add(at, strings.ReplaceAll(text, d.settings.Data, "DATA"))
}

func (d *days) noteLog(entry observer.LoggedEntry) {
	d.noteAt(entry.Time, fmt.Sprint("log: ", entry.Message, " ", entry.ContextMap()))
}

// noteEnd notes every account, the whole of the divergence log, and the status.
func (d *days) noteEnd() {
	for _, a := range d.net.Accounts() {
		d.noteAccount(a)
	}
	for cursor := ""; ; {
		page, err := adminJSON[struct {
			Divergences []json.RawMessage
			Cursor      string
		}](d.site, "/api/divergences?limit=1000&cursor="+cursor)
		d.must(err)
		for _, divergence := range page.Divergences {
			d.note("divergence: %s", divergence)
		}
		if cursor = page.Cursor; cursor == "" {
			break
		}
	}
	status, err := adminJSON[map[string]json.RawMessage](d.site, "/api/status")
	d.must(err)
	delete(status, "disk") // its free space is the machine's, and Pebble lays out its tables as it likes
	d.note("status: %s", status)
}
