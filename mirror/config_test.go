package mirror_test

import (
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/starmirror/starmirror/mirror"
	"github.com/starmirror/starmirror/store"
)

func TestNewChecksItsConfigBeforeItTouchesTheCursor(t *testing.T) {
	s, err := store.Open("store", store.Options{FS: vfs.NewMem(), CacheSize: 8 << 20})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	const relay = "https://relay.test"
	if err := s.SaveCursor(store.Cursor{Relay: relay, Seq: 7}); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		cfg  mirror.Config
		want string
	}{
		{mirror.Config{Relay: "https://Relay.test:443/"}, ""},
		{mirror.Config{}, "required"},
		{mirror.Config{Relay: "wss://relay.test"}, "Relay must start with https://"},
		{mirror.Config{Relay: relay, Source: "https://mirror.test/xrpc"}, "Source must have nothing after"},
		{mirror.Config{Relay: relay, Downloads: -1}, "negative"},
		{mirror.Config{Relay: relay, MaxRepoSize: -1}, "negative"},
		{mirror.Config{Relay: relay, Tick: -time.Second}, "negative"},
	} {
		c.cfg.Directory, c.cfg.Hosts = new(oddNetwork), new(oddNetwork)
		if _, err := mirror.New(s, c.cfg); (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: got %v, want %q", c.cfg, err, c.want)
		}
		if cursor, err := s.Cursor(); cursor.Seq != 7 || err != nil {
			t.Fatalf("with the relay %q, the cursor became %+v, %v", c.cfg.Relay, cursor, err)
		}
	}
}
