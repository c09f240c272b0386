package simnet

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"time"
)

const (
	likes   = "app.bsky.feed.like"
	posts   = "app.bsky.feed.post"
	reposts = "app.bsky.feed.repost"
	follows = "app.bsky.graph.follow"

	profiles    = "app.bsky.actor.profile"
	profilePath = profiles + "/self"

	// recordEpoch is 2025-01-01 in microseconds. It is fixed so that a seed fixes every record.
	recordEpoch = 1_735_689_600_000_000
	day         = 86_400_000_000
)

var words = strings.Fields(`the a of and to in is it that for on with this just my was so but not you we they have
	at be all about like what when out up one new today really think people good time day know love still never always
	morning coffee garden river train winter summer library concert recipe bread bicycle mountain harbour museum novel
	painting election weather football season episode kitten puppy sparrow heron moss telescope eclipse compiler database
	protocol release bug deadline meeting weekend holiday neighbour market tomato noodles thunder sunset photograph sketch
	reading walking building cooking watching listening writing thinking finally almost honestly probably somehow
	wonderful strange quiet enormous tiny terrible brilliant tired early late again tomorrow yesterday everyone nobody
	café mañana über obrigado 今日 ありがとう 写真 안녕 🙂 🎉 🌧️ 🐦 ❤️`)

// An author makes one account's records. Its paths rise within each collection.
type author struct {
	rng *rand.Rand
	// now is the time of the latest record, in microseconds.
	now     int64
	clockID uint64
}

func newAuthor(seed, stream uint64) author {
	// PCG streams with nearby seeds start alike, so the seeds go through a hash.
	sum := newBlock(binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(nil, seed), stream)).cid
	rng := rand.New(rand.NewPCG(binary.LittleEndian.Uint64(sum[:]), binary.LittleEndian.Uint64(sum[8:])))
	return author{rng: rng, now: recordEpoch + rng.Int64N(30*day), clockID: rng.Uint64N(32)}
}

func appendTID(b []byte, micros int64, clockID uint64) []byte {
	v := uint64(micros)<<10 | clockID
	for shift := 60; shift >= 0; shift -= 5 {
		b = append(b, "234567abcdefghijklmnopqrstuvwxyz"[v>>shift&31])
	}
	return b
}

func tid(micros int64) string { return string(appendTID(nil, micros, 0)) }

func (w *author) appendDID(b []byte) []byte {
	id := randomDigest(w.rng)
	return base32Lower.AppendEncode(append(b, "did:plc:"...), id[:15])
}

func (w *author) nextPath(collection string) string {
	w.now += 1 + w.rng.Int64N(5_000_000)
	var buf [64]byte
	return string(appendTID(append(append(buf[:0], collection...), '/'), w.now, w.clockID))
}

// next draws a new record from the live mix.
func (w *author) next() (path string, record []byte) {
	collection := follows
	switch p := w.rng.IntN(100); {
	case p < 70:
		collection = likes
	case p < 82:
		collection = posts
	case p < 92:
		collection = reposts
	}
	return w.nextPath(collection), w.record(collection)
}

func (w *author) record(collection string) []byte {
	var buf [1024]byte
	var scratch [400]byte
	c := cbor(buf[:0])
	switch collection {
	case likes, reposts:
		c = w.strongRef(c.object(3).text("$type").text(collection).text("subject"))
	case follows:
		c = c.object(3).text("$type").text(collection).text("subject").textBytes(w.appendDID(scratch[:0]))
	case profiles:
		c = c.object(3).text("$type").text(collection).text("description").textBytes(w.sentence(scratch[:0], 12))
		return bytes.Clone(c.text("displayName").textBytes(w.sentence(scratch[:0], 2)))
	default:
		isReply := w.rng.IntN(2) == 0
		fields := 4
		if isReply {
			fields++
		}
		c = c.object(fields).text("text").textBytes(w.sentence(scratch[:0], 3+w.rng.IntN(36)))
		c = c.text("$type").text(collection).text("langs").array(1).text("en")
		if isReply {
			c = w.strongRef(w.strongRef(c.text("reply").object(2).text("root")).text("parent"))
		}
	}
	created := time.UnixMicro(w.now).UTC().AppendFormat(scratch[:0], "2006-01-02T15:04:05.000Z")
	return bytes.Clone(c.text("createdAt").textBytes(created))
}

func (w *author) strongRef(c cbor) cbor {
	var scratch [96]byte
	c = c.object(2).text("cid").textBytes(randomDigest(w.rng).appendText(scratch[:0]))
	uri := append(w.appendDID(append(scratch[:0], "at://"...)), "/"+posts+"/"...)
	return c.text("uri").textBytes(appendTID(uri, w.now-w.rng.Int64N(2*day), w.rng.Uint64N(1024)))
}

func (w *author) sentence(b []byte, length int) []byte {
	for i := range length {
		if i > 0 {
			b = append(b, ' ')
		}
		// The smaller of two draws favours the common words at the front.
		b = append(b, words[min(w.rng.IntN(len(words)), w.rng.IntN(len(words)))]...)
	}
	return b
}

// tree makes a repo of count records: a profile, and the rest from the live mix.
func (w *author) tree(count int) *node {
	if count <= 0 {
		return nil
	}
	entries := make([]entry, 1, count)
	entries[0] = entry{path: profilePath, record: newBlock(w.record(profiles))}
	for range count - 1 {
		path, record := w.next()
		entries = append(entries, entry{path: path, record: newBlock(record)})
	}
	slices.SortFunc(entries, func(a, b entry) int { return strings.Compare(a.path, b.path) })
	return buildTree(entries)
}

// pick returns a random entry of a tree that is not empty.
func (w *author) pick(n *node) entry {
	for {
		child := *n.child(w.rng.IntN(len(n.entries) + 1))
		if child == nil || len(n.entries) > 0 && w.rng.IntN(8) == 0 {
			return n.entries[w.rng.IntN(len(n.entries))]
		}
		n = child
	}
}

// PostRecord returns an app.bsky.feed.post record with the given text.
func PostRecord(text string) []byte {
	return cbor(nil).object(3).text("text").text(text).text("$type").text(posts).text("createdAt").text("2025-01-01T00:00:00.000Z")
}

// FloatRecord returns a record that is CBOR but not atproto data, because it holds a float.
func FloatRecord() []byte {
	c := cbor(nil).object(2).text("$type").text("com.example.reading").text("value")
	return binary.BigEndian.AppendUint64(append(c, 0xfb), math.Float64bits(21.5))
}

// SizedRecord returns a valid record of exactly size bytes, which is at least 64. It does not compress.
func SizedRecord(size int) []byte {
	w := newAuthor(uint64(size), 0)
	filler := make([]byte, 0, size+len(digest{}))
	for len(filler) < size {
		d := randomDigest(w.rng)
		filler = append(filler, d[:]...)
	}
	// The short pad makes up for the filler's length prefix, whose own size varies.
	encode := func(pad int) []byte {
		return cbor(nil).object(3).text("pad").bytes(filler[:pad]).text("data").bytes(filler[:size-48]).text("$type").text("com.example.filler")
	}
	return encode(size - len(encode(0)))
}
