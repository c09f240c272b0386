package daemon_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.uber.org/zap"

	"github.com/starmirror/starmirror/internal/config"
	"github.com/starmirror/starmirror/internal/daemon"
)

func TestTheLogDropsNoLineAboutAnAccount(t *testing.T) {
	out, err := os.Create(filepath.Join(t.TempDir(), "log"))
	if err != nil {
		t.Fatal(err)
	}
	defer out.Close()
	log := daemon.NewLogger(config.Default(), out).With(zap.Int("shard", 1))
	const lines = 500
	for range lines {
		log.Named("account").Info("hid an account")
		log.Named("account").Debug("a detail")
		log.Info("a stranger's doing")
	}
	text, _ := os.ReadFile(out.Name())
	count := func(message string) int { return strings.Count(string(text), message+`","shard":1`) }
	if count("hid an account") != lines || count("a detail") != 0 || count("a stranger's doing") == lines {
		t.Errorf("the log has %d, %d and %d lines", count("hid an account"), count("a detail"), count("a stranger's doing"))
	}
}
