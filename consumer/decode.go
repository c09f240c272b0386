package consumer

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/starmirror/starmirror/internal/cbor"
	"github.com/starmirror/starmirror/internal/syntax"
	"github.com/starmirror/starmirror/mst"
)

const (
	opMessage = 1
	opError   = -1
	maxSeq    = 1<<53 - 1
	maxText   = 1024

	retiredTombstone = "#tombstone"
)

// Decode reads one frame. The only error is a [*StreamError], for an error frame.
// Every other frame gives an event, with [Event.Err] set if something is wrong with it.
// Unknown fields, an odd since or time and bytes after the body are all passed over.
//
// The limits are the protocol's: at present 5 MiB for a frame, 200 ops and 2,000,000
// bytes of blocks for a #commit, and 10,000 bytes of blocks for a #sync.
func Decode(frame []byte) (*Event, error) {
	if len(frame) > maxFrameSize {
		return oversized(frame, len(frame)), nil
	}
	var f fields
	if err := f.read(frame); err != nil {
		return &Event{Kind: KindMalformed, Size: len(frame), Err: fmt.Errorf("malformed frame: %w", err)}, nil
	}
	if f.op == opError {
		return nil, &StreamError{Name: text(f.errorName), Message: text(f.message)}
	}
	e := newEvent(f.opCount)
	e.Kind, e.Size = f.kind, len(frame)
	f.fillEnvelope(e)
	if err := f.fill(e); err != nil {
		*e = Event{Kind: e.Kind, Seq: e.Seq, DID: e.DID, Time: e.Time, Size: e.Size, Err: fmt.Errorf("bad #%s: %w", e.Kind, err)}
	}
	return e, nil
}

// oversized describes a frame from its first bytes. In a commit, seq and repo come before the blocks.
func oversized(start []byte, size int) *Event {
	var f fields
	_ = f.read(start) // it is cut, so this fails at some point; what came before stands
	e := &Event{Kind: KindMalformed, Size: size, Err: fmt.Errorf("frame has %d bytes, and the limit is %d", size, maxFrameSize)}
	f.fillEnvelope(e)
	e.Rev = ""
	return e
}

// newEvent gives the usual few ops room in the event's own allocation.
func newEvent(ops int) *Event {
	switch {
	case ops == 0 || ops > maxOps:
		return new(Event)
	case ops <= 2:
		both := new(struct {
			event Event
			ops   [2]Op
		})
		both.event.Ops = both.ops[:ops]
		return &both.event
	}
	return &Event{Ops: make([]Op, ops)}
}

// fields are the parts of a frame as they were sent. A slice is nil if its field is absent or null.
type fields struct {
	op       int64
	typeName []byte
	kind     Kind

	seq                           int64
	did, rev, time                []byte
	blocks, commit, prevData, ops []byte
	since                         []byte
	opCount                       int
	tooBig, active, hasActive     bool
	status, handle                []byte
	name, errorName, message      []byte

	wrongType error // of the first field that matters and has one
}

// read fails only if the frame is not two well-formed maps.
func (f *fields) read(frame []byte) error {
	c := cbor.New(frame)
	if err := f.readHeader(&c); err != nil {
		return err
	}
	for range c.Map() {
		key := c.Text()
		if c.Err() != nil {
			break
		}
		if c.Null() {
			continue
		}
		start := c.Pos()
		f.readField(&c, key, frame)
		if err := c.Err(); err != nil {
			if c.SkipFrom(start); c.Err() == nil && f.wrongType == nil {
				f.wrongType = fmt.Errorf("%s: %w", key, err)
			}
		}
	}
	return c.Err()
}

func (f *fields) readHeader(c *cbor.Cursor) error {
	hasOp := false
	for n := c.Map(); n > 0 && c.Err() == nil; n-- {
		switch string(c.Text()) {
		case "op":
			f.op, hasOp = c.Int(), true
		case "t":
			f.typeName = optionalText(c)
		default:
			c.Skip()
		}
	}
	if c.Err() == nil && !hasOp {
		return errors.New("the header has no op")
	}
	if f.op == opMessage {
		f.kind = kindOf(f.typeName)
	}
	return c.Err()
}

func kindOf(typeName []byte) Kind {
	switch string(typeName) {
	case "#commit":
		return KindCommit
	case "#sync":
		return KindSync
	case "#identity", "#handle", "#migrate": // the last two are retired, and also mean to resolve the DID again
		return KindIdentity
	case "#account", retiredTombstone:
		return KindAccount
	case "#info":
		return KindInfo
	}
	return KindUnknown
}

// readField reads one value. A field that belongs to another kind is as unknown as any.
func (f *fields) readField(c *cbor.Cursor, key, frame []byte) {
	commit := f.kind == KindCommit
	signed := commit || f.kind == KindSync
	switch {
	case string(key) == "seq" && f.kind != KindInfo:
		f.seq = c.Int()
	case string(key) == "repo" && commit, string(key) == "did" && !commit:
		f.did = c.Text()
	case string(key) == "time":
		f.time = optionalText(c)
	case string(key) == "rev" && signed:
		f.rev = c.Text()
	case string(key) == "since" && commit:
		f.since = optionalText(c)
	case string(key) == "blocks" && signed:
		f.blocks = c.Bytes()
	case string(key) == "commit" && commit:
		f.commit = c.Link()
	case string(key) == "prevData" && commit:
		f.prevData = c.Link()
	case string(key) == "tooBig" && commit:
		f.tooBig = c.Bool()
	case string(key) == "ops" && commit:
		f.opCount = c.Array()
		start := c.Pos()
		for range f.opCount {
			c.Skip()
		}
		f.ops = frame[start:c.Pos()]
	case string(key) == "active" && f.kind == KindAccount:
		f.active, f.hasActive = c.Bool(), true
	case string(key) == "status":
		f.status = optionalText(c)
	case string(key) == "handle":
		f.handle = optionalText(c)
	case string(key) == "name":
		f.name = optionalText(c)
	case string(key) == "error":
		f.errorName = optionalText(c)
	case string(key) == "message":
		f.message = optionalText(c)
	default:
		c.Skip()
	}
}

// optionalText reads a field that only informs, so that a wrong type costs no event.
func optionalText(c *cbor.Cursor) []byte {
	if c.Is(cbor.Text) {
		return c.Text()
	}
	c.Skip()
	return nil
}

// fillEnvelope sets those of Seq, DID, Rev and Time that are valid.
func (f *fields) fillEnvelope(e *Event) {
	if f.seq >= 1 && f.seq <= maxSeq {
		e.Seq = f.seq
	}
	if len(f.rev) <= maxText { // a DID that is kept should not hold a huge rev in memory
		both := string(f.did) + string(f.rev) // one allocation
		e.DID, e.Rev = both[:len(f.did)], both[len(f.did):]
	} else {
		e.DID = string(f.did)
	}
	if !syntax.DID(e.DID) {
		e.DID = ""
	}
	if !syntax.TID(e.Rev) {
		e.Rev = ""
	}
	e.Time = parseTime(f.time)
}

func (f *fields) fill(e *Event) error {
	switch {
	case e.Kind == KindUnknown:
		e.Name = text(f.typeName)
	case e.Kind == KindInfo:
		e.Name, e.Message = text(f.name), text(f.message)
	case f.wrongType != nil:
		return f.wrongType
	case e.Seq == 0:
		return fmt.Errorf("seq %d is missing or out of range", f.seq)
	case e.DID == "":
		return fmt.Errorf("%.80q is not a DID", f.did)
	case e.Kind == KindIdentity:
		e.Handle = text(f.handle)
	case string(f.typeName) == retiredTombstone:
		return errors.New("it is the retired #tombstone, which gives no status")
	case e.Kind == KindAccount && !f.hasActive:
		return errors.New("it has no active field")
	case e.Kind == KindAccount:
		e.Active, e.Status = f.active, text(f.status)
	case e.Rev == "":
		return fmt.Errorf("rev %.80q is not a TID", f.rev)
	case e.Kind == KindSync:
		return f.fillBlocks(e, maxSyncBlocks)
	default:
		return f.fillCommit(e)
	}
	return nil
}

func (f *fields) fillBlocks(e *Event, limit int) error {
	if f.blocks == nil {
		return errors.New("it has no blocks field")
	}
	if len(f.blocks) > limit {
		return fmt.Errorf("it has %d bytes of blocks, and the limit is %d", len(f.blocks), limit)
	}
	e.Blocks = f.blocks
	return nil
}

func (f *fields) fillCommit(e *Event) (err error) {
	switch {
	case f.commit == nil:
		return errors.New("it has no commit field")
	case f.opCount > maxOps:
		return fmt.Errorf("it has %d ops, and the limit is %d", f.opCount, maxOps)
	}
	e.TooBig = f.tooBig
	if since := string(f.since); syntax.TID(since) {
		e.Since = since
	}
	if e.Commit, err = mst.CIDFromBytes(f.commit); err != nil {
		return fmt.Errorf("commit: %w", err)
	}
	if e.PrevData, err = optionalCID(f.prevData); err != nil {
		return fmt.Errorf("prevData: %w", err)
	}
	c := cbor.New(f.ops)
	for i := range e.Ops {
		if err := readOp(&c, &e.Ops[i]); err != nil {
			return fmt.Errorf("op %d: %w", i+1, err)
		}
	}
	return f.fillBlocks(e, maxCommitBlocks)
}

func readOp(c *cbor.Cursor, op *Op) (err error) {
	var action, cid, prev []byte
	for n := c.Map(); n > 0 && c.Err() == nil; n-- {
		key := c.Text()
		if c.Null() {
			continue
		}
		switch string(key) {
		case "action":
			action = c.Text()
		case "path":
			op.Path = c.Text()
		case "cid":
			cid = c.Link()
		case "prev":
			prev = c.Link()
		default:
			c.Skip()
		}
	}
	switch {
	case c.Err() != nil:
		return c.Err()
	case !syntax.Path(op.Path):
		return fmt.Errorf("%.120q is not a repo path", op.Path)
	case string(action) == "create" && cid != nil && prev == nil:
		op.Action = Create
	case string(action) == "update" && cid != nil:
		op.Action = Update
	case string(action) == "delete" && cid == nil:
		op.Action = Delete
	default:
		return fmt.Errorf("action %.20q is unknown, or does not fit the op's cid and prev", action)
	}
	if op.CID, err = optionalCID(cid); err != nil {
		return err
	}
	op.Prev, err = optionalCID(prev)
	return err
}

func optionalCID(link []byte) (mst.CID, error) {
	if link == nil {
		return mst.CID{}, nil
	}
	return mst.CIDFromBytes(link)
}

// text copies free text, bounded and as valid UTF-8.
func text(b []byte) string {
	return strings.ToValidUTF8(string(b[:min(len(b), maxText)]), "?")
}

// parseTime takes a time without a zone as UTC.
func parseTime(b []byte) time.Time {
	if len(b) == 0 || len(b) > 64 {
		return time.Time{}
	}
	t, err := time.Parse(time.RFC3339, string(b))
	if err != nil {
		t, _ = time.Parse("2006-01-02T15:04:05", string(b)) // zero if this fails too
	}
	return t.UTC()
}
