package spill

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"testing"
)

func randomEntries(seed byte, n int) [][]byte {
	source := rand.NewChaCha8([32]byte{seed})
	rng, entries := rand.New(source), make([][]byte, n)
	for i := range entries {
		entries[i] = make([]byte, rng.IntN([]int{2, 300, 3 * PageSize}[rng.IntN(3)]))
		_, _ = source.Read(entries[i])
	}
	return entries
}

func wantEntries(t *testing.T, l *Log, want [][]byte) {
	t.Helper()
	for i := range want {
		if got, ok := l.Next(); !ok || !bytes.Equal(got, want[i]) {
			t.Fatalf("entry %d differs: %v", i, l.store.Err())
		}
	}
	if _, ok := l.Next(); ok || l.store.Err() != nil || l.Len() != int64(len(want)) {
		t.Fatalf("the log does not end after %d entries: %v", len(want), l.store.Err())
	}
}

func TestInterleavedLogsReadBack(t *testing.T) {
	for _, budget := range []int64{0, 10 * PageSize, 1 << 30} {
		s := New(t.TempDir(), budget)
		logs, want := []*Log{s.NewLog(), s.NewLog()}, [][][]byte{randomEntries(1, 100), randomEntries(2, 100)}
		for i := range 100 {
			for j, l := range logs {
				entry := want[j][i]
				if l.Append(entry[:len(entry)/2], entry[len(entry)/2:]); i%40 == 39 {
					l.Flush()
				}
			}
		}
		for j, l := range logs {
			l.Rewind()
			wantEntries(t, l, want[j])
			l.Drain()
			wantEntries(t, l, want[j])
		}
		if inMemory := s.file == nil; inMemory != (budget == 1<<30) {
			t.Errorf("with a budget of %d, in memory = %t", budget, inMemory)
		}
		s.Close()
	}
}

func TestDrainingMakesRoomInTheFile(t *testing.T) {
	dir := t.TempDir()
	s := New(dir, 0)
	defer s.Close()
	from, to, want := s.NewLog(), s.NewLog(), randomEntries(3, 200)
	for _, entry := range want {
		from.Append(entry)
	}
	before := s.slots
	from.Drain()
	for entry, ok := from.Next(); ok; entry, ok = from.Next() {
		to.Append(entry)
	}
	wantEntries(t, to, want)
	if s.slots > before+2 {
		t.Errorf("moving %d pages grew the file to %d", before, s.slots)
	}
	if names, err := os.ReadDir(dir); runtime.GOOS != "windows" && (err != nil || len(names) > 0) {
		t.Errorf("the file has a name while in use: %v, %v", names, err)
	}
}

func TestFailureIsSticky(t *testing.T) {
	s := New(filepath.Join(t.TempDir(), "absent"), 0)
	defer s.Close()
	l := s.NewLog()
	l.Append(make([]byte, PageSize))
	if _, ok := l.Next(); ok || !errors.Is(s.Err(), os.ErrNotExist) {
		t.Errorf("Next = %t, Err = %v", ok, s.Err())
	}
}

func TestArenaKeepsWhatItIsGiven(t *testing.T) {
	var a Arena
	want := randomEntries(4, 200)
	var got [][]byte
	var size int64
	for _, entry := range want {
		got, size = append(got, a.Join(entry[:len(entry)/3], entry[len(entry)/3:])), size+int64(len(entry))
	}
	for i := range want {
		if !bytes.Equal(got[i], want[i]) {
			t.Fatalf("entry %d differs", i)
		}
	}
	if a.Size() < size || a.Size() > size*4/3+PageSize {
		t.Errorf("%d bytes count as %d", size, a.Size())
	}
}
