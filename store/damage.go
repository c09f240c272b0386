package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"go.uber.org/zap"
)

// errDamaged marks what cannot be read as it was written.
var errDamaged = errors.New("damaged")

// IsDamage reports whether an error is due to damage in the store's files.
func IsDamage(err error) bool { return pebble.IsCorruptionError(err) || errors.Is(err, errDamaged) }

// A tableError is Pebble's report of a damaged table, without its stack and its dumps.
type tableError struct {
	path        string
	first, last []byte
}

func (e *tableError) Error() string { return "the table " + e.path + " is damaged" }
func (e *tableError) Unwrap() error { return errDamaged }

// brief shortens an error of Pebble's about damage to one line.
func brief(err error) error {
	if err == nil || !pebble.IsCorruptionError(err) {
		return err
	}
	if info := pebble.ExtractDataCorruptionInfo(err); info != nil {
		return &tableError{info.Path, info.Bounds.Start, info.Bounds.End.Key}
	}
	return fmt.Errorf("a file is %w: %s", errDamaged, firstLine(err.Error()))
}

func firstLine(text string) string {
	line, _, _ := strings.Cut(text, "\n")
	return fmt.Sprintf("%.300s", line)
}

// Damage tells what a store has lost to damaged files in all its life.
type Damage struct {
	// Count is how often a table was left behind, or writes were found to be lost.
	Count int64 `json:"count"`
	// Last and Detail describe the latest time.
	Last   time.Time `json:"last"`
	Detail string    `json:"detail"`
	// Unchecked says that heads may be marked Corrupt with no repair queued. Checked clears it.
	Unchecked bool `json:"unchecked"`
	// Outdated says that heads or notes may have gone back in time, and so lack a withdrawal. Checked clears it.
	Outdated bool `json:"outdated"`

	marks int // rises when more heads are marked for the same loss
}

// A damageState is the content of damageFile.
type damageState struct {
	Damage
	// Rebuild says that rebuild is owed, for these gaps.
	Rebuild bool `json:"rebuild"`
	Gaps    gaps `json:"gaps"`
}

// Damage returns what the store has lost.
func (s *Store) Damage() Damage { return s.damage.Load().Damage }

// Mended gets a value after the store has mended itself. It is for one receiver.
func (s *Store) Mended() <-chan struct{} { return s.mended }

// Checked says that the caller has dealt with the damage that it has seen.
func (s *Store) Checked(seen Damage) error {
	if err := s.Sync(); err != nil {
		return err
	}
	return s.changeDamage(func(d *damageState) {
		if d.Damage == seen {
			d.Unchecked, d.Outdated = false, false
		}
	})
}

func (s *Store) loadDamage() error {
	var d damageState
	s.damage.Store(&d)
	text, found, err := s.readFile(damageFile)
	if found && json.Unmarshal([]byte(text), &d) != nil {
		d = damageState{}
		return s.noteDamage("the file "+s.path(damageFile)+" is damaged", true, nil)
	}
	return err
}

// noteDamage reports a loss, and owes the rebuild that makes up for it.
func (s *Store) noteDamage(detail string, outdated bool, lost gaps) error {
	s.opts.Logger.Error("the store is damaged", zap.String("detail", detail))
	return s.changeDamage(func(d *damageState) {
		d.Count, d.Last, d.Detail = d.Count+1, time.Now().UTC(), detail
		d.Unchecked, d.Outdated, d.Rebuild, d.Gaps = true, d.Outdated || outdated, true, append(d.Gaps, lost...)
	})
}

func (s *Store) changeDamage(change func(*damageState)) error {
	s.damageMu.Lock()
	defer s.damageMu.Unlock()
	d := *s.damage.Load()
	change(&d)
	s.damage.Store(&d)
	if s.opts.ReadOnly {
		return nil
	}
	return s.saveDamage(s.dir)
}

func (s *Store) saveDamage(dir string) error {
	text, err := json.Marshal(s.damage.Load())
	if err != nil {
		return err
	}
	return s.writeFile(dir, damageFile, string(text))
}
