package star_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/starmirror/starmirror/mst"
	"github.com/starmirror/starmirror/star"
)

type countingFile struct {
	data         []byte
	reads, bytes atomic.Int64
	err          error
}

func (f *countingFile) ReadAt(p []byte, offset int64) (int, error) {
	if f.err != nil {
		return 0, f.err
	}
	f.reads.Add(1)
	f.bytes.Add(int64(len(p)))
	return bytes.NewReader(f.data).ReadAt(p, offset)
}

func (f *countingFile) open() *star.Pack { return must(star.OpenPack(f, int64(len(f.data)))) }

// A layout is a pack taken apart by the words of docs/formats.md, and with none of the package's code.
type layout struct {
	header       []byte
	chunks       []layoutChunk
	layer, level byte
}

type layoutChunk struct {
	key, value, tree          []byte
	records, payload, framing uint64
	frames                    []byte
}

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

func dissect(t testing.TB, pack []byte) *layout {
	t.Helper()
	trailer := pack[len(pack)-28:]
	index := bytes.NewBuffer(pack[len(pack)-28-int(le.Uint32(trailer[8:])) : len(pack)-28])
	body := bytes.NewBuffer(pack)
	l := &layout{header: body.Next(int(le.Uint16(trailer[12:]))), layer: trailer[14], level: trailer[15]}
	varint := func() uint64 { return must(binary.ReadUvarint(index)) }
	for index.Len() > 0 {
		var c layoutChunk
		first := len(l.chunks) == 0
		if !first {
			c.key = append(bytes.Clone(l.chunks[len(l.chunks)-1].key[:varint()]), index.Next(int(varint()))...)
			c.value = index.Next(32)
		}
		c.records, c.payload, c.framing = varint(), varint(), varint()
		c.frames = body.Next(int(varint()))
		if index.Next(4); first && c.records > 0 || c.records > 1 {
			c.tree = index.Next(32) // nothing, after the only entry
		}
		l.chunks = append(l.chunks, c)
	}
	if !bytes.Equal(l.assemble(), pack) {
		t.Fatal("the pack is not as the specification says")
	}
	return l
}

func (l *layout) assemble() []byte {
	pack := bytes.Clone(l.header)
	var index, before []byte
	var records uint64
	for i, c := range l.chunks {
		if i > 0 {
			shared := 0
			for shared < len(before) && bytes.HasPrefix(c.key, before[:shared+1]) {
				shared++
			}
			index = binary.AppendUvarint(binary.AppendUvarint(index, uint64(shared)), uint64(len(c.key)-shared))
			index = append(append(index, c.key[shared:]...), c.value...)
		}
		for _, n := range []uint64{c.records, c.payload, c.framing, uint64(len(c.frames))} {
			index = binary.AppendUvarint(index, n)
		}
		index = append(le.AppendUint32(index, crc32.Checksum(c.frames, castagnoli)), c.tree...)
		pack, before, records = append(pack, c.frames...), c.key, records+c.records
	}
	size := uint32(len(index))
	index = append(le.AppendUint16(le.AppendUint32(le.AppendUint64(index, records), size), uint16(len(l.header))), l.layer, l.level)
	index = append(le.AppendUint32(index, crc32.Checksum(index, castagnoli)), "\x01starpak"...)
	return append(le.AppendUint32(le.AppendUint32(pack, 0x184d2a5a), uint32(len(index))), index...)
}

func TestPackLookUps(t *testing.T) {
	r := generate(40, 2000, 30)
	file := encode(r.repo(), star.FormatPack)
	p, paths := must(openPack(file)), r.paths()
	if len(dissect(t, file).chunks) != len(cutKeys(r))+1 || p.Len() != int64(len(r)) || p.Header().Root != r.header().Root {
		t.Fatalf("%d chunks and %d records", p.Chunks(), p.Len())
	}
	var wg sync.WaitGroup
	for worker := range 4 {
		wg.Go(func() {
			rng := newRand(uint64(worker))
			for i := worker; i < len(paths); i += 4 {
				if layerOf(paths[i]) < 5 && i%31 != 0 && i != len(paths)-1 {
					continue
				}
				key, record, err := p.At(int64(i))
				if err != nil || string(key) != paths[i] || !bytes.Equal(record, r[paths[i]]) {
					t.Errorf("At(%d) = %q, %v", i, key, err)
				}
				if record, err := p.Get([]byte(paths[i])); err != nil || !bytes.Equal(record, r[paths[i]]) {
					t.Errorf("Get(%q): %v", paths[i], err)
				}
				if _, err := p.Get([]byte(paths[i] + "x")); !errors.Is(err, star.ErrNotFound) {
					t.Errorf("Get of an absent path: %v", err)
				}
				from, to := []byte(paths[max(0, i-rng.IntN(300))]), []byte(paths[i])
				if got, err := scanAll(p, from, to); err != nil || !got.equal(r.within(from, to)) {
					t.Errorf("Scan(%q, %q): %d records, %v", from, to, len(got), err)
				}
			}
		})
	}
	wg.Wait()
	for _, ordinal := range []int64{-1, p.Len()} {
		_, _, err := p.At(ordinal)
		wantError(t, err, star.ErrNotFound)
	}
	check(p.Verify())
	if again := encode(&star.Repo{Header: p.Header(), Source: p}, star.FormatPack); !bytes.Equal(again, file) {
		t.Error("the pack as a Source gives another pack")
	}
}

func TestLookUpAndTallyReadLittle(t *testing.T) {
	r := generate(41, 30_000, 30)
	f := &countingFile{data: encode(r.repo(), star.FormatPack)}
	p := f.open()
	must(p.Get([]byte(r.paths()[15_000])))
	if f.reads.Load() != 3 || f.bytes.Load() > int64(len(f.data))/4 {
		t.Errorf("a look-up took %d reads and %d of %d bytes", f.reads.Load(), f.bytes.Load(), len(f.data))
	}
	got, want := map[string][2]int64{}, map[string][2]int64{}
	for path, record := range r {
		name, _, _ := strings.Cut(path, "/")
		want[name] = [2]int64{want[name][0] + 1, want[name][1] + int64(len(record))}
	}
	check(p.Collections(func(name string, records, bytes int64) error {
		got[name] = [2]int64{records, bytes}
		return nil
	}))
	if !maps.Equal(got, want) || f.reads.Load() > 3+4 {
		t.Errorf("%d reads gave %v, want %v", f.reads.Load(), got, want)
	}

	f.err = errors.New("input/output error")
	_, err := p.Get([]byte(r.paths()[0]))
	wantError(t, err, f.err, "chunk 1 of")
	var rebuilt bytes.Buffer
	if _, err := r.outlined().WritePack(&rebuilt, p, star.Options{}); err != nil || !bytes.Equal(rebuilt.Bytes(), f.data) {
		t.Errorf("an old pack that cannot be read spoils the new one: %v", err)
	}
}

func TestForgedChunkIsRefusedAlone(t *testing.T) {
	r := generate(42, 2000, 6)
	cuts := cutKeys(r)
	file := encode(r.repo(), star.FormatPack)
	inner := r.within([]byte(cuts[1]), []byte(cuts[2])).paths()[1]
	for name, forge := range map[string]func(records){
		"altered record":     func(r records) { r[inner] = bytes.ToUpper(r[inner]) },
		"altered cut record": func(r records) { r[cuts[1]] = bytes.ToUpper(r[cuts[1]]) },
		"dropped record":     func(r records) { delete(r, inner) },
		"added record":       func(r records) { r[string(keyOn(inner, 0))] = []byte{1} },
	} {
		t.Run(name, func(t *testing.T) {
			other := maps.Clone(r)
			forge(other)
			l := dissect(t, file)
			honest, forged := l.chunks[2], dissect(t, encode(other.repo(), star.FormatPack)).chunks[2]
			l.chunks[2] = forged
			_, err := openPack(l.assemble())
			wantError(t, err, star.ErrBadIndex, "don't hash to the root")

			l.chunks[2].value, l.chunks[2].tree = honest.value, honest.tree // every checksum and count is right
			p := must(openPack(l.assemble()))
			_, err = p.Get([]byte(inner))
			wantError(t, err, star.ErrRootMismatch, "chunk 3 of")
			wantError(t, p.Verify(), star.ErrRootMismatch, "chunk 3 of")
			got, err := scanAll(p, nil, nil)
			if wantError(t, err, star.ErrRootMismatch); !got.equal(r.within(nil, []byte(cuts[1]))) {
				t.Error("the scan yielded records of the forged chunk")
			}
			must(p.Get([]byte(cuts[2])))
		})
	}
	l := dissect(t, file)
	l.chunks[2].records++
	wantError(t, must(openPack(l.assemble())).Verify(), star.ErrBadIndex, "counts")
}

// The root can hash a tree whose subtree sorts past the next key. Read from the start, it is unsorted.
func TestChunkMustStayBelowTheNextCut(t *testing.T) {
	value := mst.Sum([]byte{1})
	stray, cut := keyOn("z/", 0), keyOn("a/", 1)
	leaf := mst.Sum((&mst.Node{Entries: []mst.Entry{{Key: stray, Value: value}}}).AppendTo(nil))
	root := mst.Sum((&mst.Node{Left: leaf, Entries: []mst.Entry{{Key: cut, Value: value}}}).AppendTo(nil))
	chunk := func(key []byte) layoutChunk {
		plain := append(append([]byte{byte(len(key))}, key...), 1, 1)
		return layoutChunk{records: 1, payload: 1, framing: uint64(len(plain) - 1), frames: solid(plain, 3)}
	}
	l := layout{header: solid(append(root.AppendBytes([]byte("*l\x00")), 0), 3), layer: 1, chunks: []layoutChunk{chunk(stray), chunk(cut)}}
	l.chunks[0].tree, l.chunks[1].key, l.chunks[1].value = leaf[:], cut, value[:]
	p := must(openPack(l.assemble()))
	must(p.Get(cut))
	wantError(t, p.Verify(), star.ErrRootMismatch, "chunk 1 of 2")
}

func TestDamagedIndexIsReportedAndRecordsStillRead(t *testing.T) {
	want := generate(43, 1200, 2)
	file := encode(want.repo(), star.FormatPack)
	start := len(file) - 36 - int(le.Uint32(file[len(file)-20:]))
	for i := start; i < len(file); i++ {
		damaged := bytes.Clone(file)
		damaged[i] ^= 0x81
		_, err := openPack(damaged)
		wantError(t, err, star.ErrBadIndex)
		if i < start+9 || i%16 == 0 {
			got, r, err := readAll(damaged, star.Options{})
			if err != nil || !got.equal(want) {
				t.Fatalf("with byte %d of the index frame damaged: %d records, %v", i-start, len(got), err)
			}
			wantError(t, r.IndexErr(), star.ErrBadIndex)
		}
	}
	for _, other := range [][]byte{nil, encode(want.repo(), star.FormatCAR), encode(want.repo(), star.FormatStarLite)} {
		_, err := openPack(other)
		wantError(t, err, star.ErrNoIndex)
	}
}

func TestEveryByteOfAPackIsChecked(t *testing.T) {
	file := encode(generate(44, 5, 0).repo(), star.FormatPack)
	for i := range file {
		file[i] ^= 1
		if p, err := openPack(file); err == nil && p.Verify() == nil {
			t.Errorf("damage at byte %d of %d passes", i, len(file))
		}
		file[i] ^= 1
	}
}
