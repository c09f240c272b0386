package car_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/bluesky-social/indigo/atproto/repo"

	"github.com/starmirror/starmirror/internal/car"
	"github.com/starmirror/starmirror/internal/testenv"
	"github.com/starmirror/starmirror/mst"
)

func file(blocks ...string) []byte {
	data := car.AppendHeader(nil, mst.Sum([]byte("root")))
	for _, b := range blocks {
		data = car.AppendBlock(data, mst.Sum([]byte(b)), []byte(b))
	}
	return data
}

func section(s string) []byte { return append(binary.AppendUvarint(nil, uint64(len(s))), s...) }

func stream(src io.Reader) (root mst.CID, blocks []string, err error) {
	r, err := car.NewReader(src)
	if err != nil {
		return root, nil, err
	}
	for {
		_, block, err := r.Next()
		if errors.Is(err, io.EOF) {
			return r.Root, blocks, nil
		}
		if err != nil {
			return r.Root, blocks, err
		}
		blocks = append(blocks, string(block))
	}
}

// read reads data with a Reader and with a Slice, which must agree.
func read(t *testing.T, data []byte) (mst.CID, []string, error) {
	t.Helper()
	root, blocks, err := stream(iotest.DataErrReader(iotest.HalfReader(bytes.NewReader(data))))
	var s car.Slice
	if sliceErr := s.Parse(data); fmt.Sprint(sliceErr) != fmt.Sprint(err) || err == nil && s.Root != root {
		t.Fatalf("Reader gives %s, %v; Slice gives %s, %v", root, err, s.Root, sliceErr)
	}
	for _, want := range blocks {
		if got, ok := s.Get(mst.Sum([]byte(want))); ok != (err == nil) || ok && string(got) != want {
			t.Fatalf("after %v, Slice has %.40q for %.40q", err, got, want)
		}
	}
	if _, ok := s.Get(mst.CID{0x80}); ok {
		t.Fatal("Slice has a block that is not in the file")
	}
	return root, blocks, err
}

func TestRealFilesAreWrittenBackTheSame(t *testing.T) {
	names, _ := filepath.Glob(filepath.Join(testenv.Shared(t, "corpus", "repos"), "*.car"))
	if len(names) == 0 {
		t.Fatal("no files")
	}
	for _, name := range names {
		data, err := os.ReadFile(name)
		if err != nil {
			t.Fatal(err)
		}
		root, blocks, err := read(t, data)
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		out := car.AppendHeader(nil, root)
		for _, b := range blocks {
			out = car.AppendBlock(out, mst.Sum([]byte(b)), []byte(b))
		}
		// Some writers order the header's two fields the other way.
		if skip := len(file()); !bytes.Equal(out[skip:], data[skip:]) {
			t.Errorf("%s: the blocks came out differently", name)
		}
		if _, c, err := repo.LoadCommitFromCAR(context.Background(), bytes.NewReader(out)); err != nil || c.String() != root.String() {
			t.Errorf("%s: indigo reads root %v, %v; want %s", name, c, err, root)
		}
	}
}

func TestLengthsAreCheckedBeforeUse(t *testing.T) {
	huge := binary.AppendUvarint(nil, 1<<62)
	overflow := bytes.Repeat([]byte{0xff}, 11)
	for name, c := range map[string]struct {
		data []byte
		want error
	}{
		"huge header":          {huge, car.ErrNotCAR},
		"header overflows":     {overflow, car.ErrNotCAR},
		"huge block":           {append(file(), huge...), car.ErrTooLarge},
		"block overflows":      {append(file(), overflow...), car.ErrMalformed},
		"one byte too many":    {file(strings.Repeat("x", car.MaxBlockSize+1)), car.ErrTooLarge},
		"largest block":        {file("a", strings.Repeat("x", car.MaxBlockSize), "b"), nil},
		"declared, never sent": {binary.AppendUvarint(file(), car.MaxBlockSize), io.ErrUnexpectedEOF},
		"ends in its CID":      {append(file(), section("\x01\x71\x12\x20")...), car.ErrMalformed},
		"zero length":          {append(file(), 0), car.ErrMalformed},
	} {
		if _, _, err := read(t, c.data); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestBadHeadersAreNamed(t *testing.T) {
	for header, want := range map[string]error{
		"\xa1\x67version\x02":              car.ErrVersion2,
		"\xa1\x67version\x03":              car.ErrNotCAR,
		"\xa2\x65roots\x80\x67version\x01": car.ErrNotCAR,
		"<html>":                           car.ErrNotCAR,
		string(file()[1:]) + "\x00":        car.ErrNotCAR,
		strings.Replace(string(file()[1:]), "\x01\x71", "\x01\x55", 1): mst.ErrUnsupportedLink,
	} {
		if _, _, err := read(t, section(header)); !errors.Is(err, want) {
			t.Errorf("%q: got %v, want %v", header, err, want)
		}
	}
}

// Blocks are hashed in pairs, so each place in a pair counts, and so does a block between them.
func TestAlteredBlockIsPlaced(t *testing.T) {
	blocks := []string{"one", "two", "three", "four", "five"}
	for foreign := range len(blocks) + 1 {
		for altered := range blocks {
			data, at := file(), 0
			for i, block := range blocks {
				if i == foreign {
					data = append(data, section("\x01\x71\x00\x01x")...)
				}
				start := len(data)
				if data = append(data, file(block)[len(file()):]...); i == altered {
					data[len(data)-1]++
					at = start
				}
			}
			_, _, err := read(t, data)
			if !errors.Is(err, car.ErrBadHash) || !strings.Contains(err.Error(), fmt.Sprintf("byte %d:", at)) {
				t.Errorf("with block %d altered: got %v", altered, err)
			}
		}
	}
}

func TestEveryCutIsNoticedExceptBetweenBlocks(t *testing.T) {
	long := strings.Repeat("x", 200) // its length takes two bytes
	data, between := file("a", long), []int{len(file()), len(file("a"))}
	broken := errors.New("connection reset")
	for n := range len(data) {
		want := io.ErrUnexpectedEOF
		if slices.Contains(between, n) {
			want = nil
		}
		if _, _, err := read(t, data[:n]); !errors.Is(err, want) {
			t.Errorf("cut at %d: got %v, want %v", n, err, want)
		}
		if _, _, err := stream(io.MultiReader(bytes.NewReader(data[:n]), iotest.ErrReader(broken))); !errors.Is(err, broken) {
			t.Errorf("failing at %d: got %v", n, err)
		}
	}
}

func TestOtherCIDFormsArePassedOver(t *testing.T) {
	digest := strings.Repeat("d", 32)
	data := slices.Concat(file("a"),
		section("\x01\x55\x12\x20"+digest+"raw"), section("\x12\x20"+digest+"v0"), section("\x01\x71\x00\x01x"),
		file("", "a")[len(file()):])
	if _, blocks, err := read(t, data); err != nil || !slices.Equal(blocks, []string{"a", "", "a"}) {
		t.Errorf("got %q, %v", blocks, err)
	}
}

func TestSliceIsReusedWithoutAllocating(t *testing.T) {
	var many []string
	for i := range 1000 {
		many = append(many, fmt.Sprint(i%900))
	}
	large, small := file(many...), file("a")
	var s car.Slice
	n := testing.AllocsPerRun(2, func() {
		if s.Parse(large) != nil || s.Parse(small) != nil {
			t.Fatal("Parse failed")
		}
	})
	if _, stale := s.Get(mst.Sum([]byte("1"))); stale || n != 0 {
		t.Errorf("%v allocations; an earlier block is there: %v", n, stale)
	}
}

func FuzzCAR(f *testing.F) {
	f.Add(file("a", "", "a"))
	f.Add(append(file(), section("\x01\x55\x00\x01x")...))
	f.Add(section("\xa1\x67version\x02"))
	f.Fuzz(func(t *testing.T, data []byte) {
		_, blocks, _ := read(t, data)
		for _, b := range blocks {
			if !bytes.Contains(data, append(mst.Sum([]byte(b)).AppendBytes(nil), b...)) {
				t.Fatalf("block %q is not in the file under its hash", b)
			}
		}
	})
}

func BenchmarkReader(b *testing.B) {
	data := file(slices.Repeat([]string{strings.Repeat("x", 250)}, 20_000)...)
	b.SetBytes(int64(len(data)))
	for b.Loop() {
		r, err := car.NewReader(bytes.NewReader(data))
		for err == nil {
			_, _, err = r.Next()
		}
		if !errors.Is(err, io.EOF) {
			b.Fatal(err)
		}
	}
}
