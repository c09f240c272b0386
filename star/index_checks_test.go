package star_test

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"slices"
	"testing"

	"github.com/klauspost/compress/zstd"

	"github.com/starmirror/starmirror/star"
)

// splitPack returns copies of a pack's frames, index entries and trailer.
func splitPack(pack []byte) (body, entries, trailer []byte) {
	end := len(pack) - 28
	start := end - int(le.Uint32(pack[end+8:]))
	return bytes.Clone(pack[:start-8]), bytes.Clone(pack[start:end]), bytes.Clone(pack[end:])
}

// sealPack joins what splitPack returns, with the right lengths and checksum.
func sealPack(body, entries, trailer []byte) []byte {
	index := slices.Concat(entries, trailer)
	end := index[len(entries):]
	le.PutUint32(end[8:], uint32(len(entries)))
	le.PutUint32(end[16:], crc32.Checksum(index[:len(entries)+16], castagnoli))
	return slices.Concat(body, le.AppendUint32(le.AppendUint32(nil, 0x184d2a5a), uint32(len(index))), index)
}

// Anyone can compute a checksum, so it keeps out no forged index.
func TestAnIndexWithTheRightChecksumIsStillChecked(t *testing.T) {
	r := generate(64, 1300, 0)
	r[string(keyOn("app.bsky.feed.post/", 5))] = []byte{1}
	small := generate(65, 5, 0).repo()
	whole, cut := encode(small, star.FormatPack), encode(r.repo(), star.FormatPack)
	edit := func(pack []byte, change func(*layout)) []byte {
		l := dissect(t, pack)
		change(l)
		return l.assemble()
	}
	body, entries, trailer := splitPack(whole)
	if !bytes.Equal(sealPack(body, entries, trailer), whole) {
		t.Fatal("the pack does not survive being taken apart")
	}
	oversized := bytes.Clone(whole)
	le.PutUint32(oversized[len(oversized)-20:], 4<<20+1)
	for name, c := range map[string]struct {
		pack  []byte
		words string
	}{
		"only its end":         {whole[len(whole)-30:], "larger than the file"},
		"index over the limit": {oversized, "the limit is"},
		"a stray byte":         {sealPack(slices.Concat(body, []byte{0}), entries, trailer), "don't add up"},
		"wrong total":          {sealPack(body, entries, slices.Concat([]byte{6}, trailer[1:])), "don't add up"},
		"padded varint":        {sealPack(body, slices.Concat([]byte{entries[0] | 0x80, 0}, entries[1:]), trailer), "malformed"},
		"plain header":         {edit(whole, func(l *layout) { l.header = bareHeader(small.Header.Root) }), "not a frame"},
		"more than a header":   {edit(whole, func(l *layout) { l.header = solid(append(bareHeader(small.Header.Root), 1), 3) }), "not a frame"},
		"cut layer 0":          {edit(whole, func(l *layout) { l.layer = 0 }), "cut layer is 0"},
		"huge count":           {edit(whole, func(l *layout) { l.chunks[0].payload = 1 << 62 }), "malformed"},
		"cut key too low":      {edit(cut, func(l *layout) { l.layer = 7 }), "below the cut layer"},
		"null subtree":         {edit(cut, func(l *layout) { l.chunks[0].tree = make([]byte, 32) }), "malformed"},
		"cut without a record": {edit(cut, func(l *layout) { l.chunks[1].records, l.chunks[1].tree = 0, nil }), "malformed"},
		"too many cuts": {edit(cut, func(l *layout) {
			for i := range 3600 {
				l.chunks = append(l.chunks, layoutChunk{key: fmt.Appendf(nil, "z%0799d", i), value: tinyRecord.cid[:], records: 1})
			}
		}), "malformed"},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := openPack(c.pack)
			wantError(t, err, star.ErrBadIndex, c.words)
		})
	}
}

func TestAChunkIsNotReadPastItsStatedSize(t *testing.T) {
	l := dissect(t, encode(generate(66, 5, 0).repo(), star.FormatPack))
	l.chunks[0].payload = 1
	wantError(t, must(openPack(l.assemble())).Verify(), nil, "more bytes than the index says")
}

func TestAFramesWrongChecksumDoesNotPassForALostIndex(t *testing.T) {
	const emptyFrameWithWrongSum = "\x28\xb5\x2f\xfd\x24\x00\x01\x00\x00\xde\xad\xbe\xef"
	body, entries, trailer := splitPack(encode(generate(67, 5, 0).repo(), star.FormatPack))
	_, _, err := readAll(sealPack(append(body, emptyFrameWithWrongSum...), entries, trailer), star.Options{})
	wantError(t, err, zstd.ErrCRCMismatch)
}

func TestAnOutlineOfAnotherVersionIsRefused(t *testing.T) {
	saved := must(generate(68, 20, 1).outlined().Outline.MarshalBinary())
	saved[0]++
	saved = saved[:len(saved)-crc32.Size]
	wantError(t, new(star.Outline).UnmarshalBinary(le.AppendUint32(saved, crc32.Checksum(saved, castagnoli))), nil, "version 2")
}
