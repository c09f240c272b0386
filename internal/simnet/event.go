package simnet

import "time"

// An Event is what one change puts on the firehose: one frame, or a few in a row. It is a value that
// can be kept, and emitted any number of times, each time under new seqs. The zero Event has no frames.
type Event struct {
	net      *Network
	messages []*message
}

// A message is a frame that lacks only its seq and time. It never changes.
type message struct {
	account *Account
	// The frame is beforeSeq, the seq, beforeTime, the time, rest.
	beforeSeq, beforeTime, rest cbor
	// raw, if set, makes the frame instead.
	raw func(seq int64) []byte
	// only is the relay that made the message itself, and alone sends it.
	only *Relay
	// publishes is a prepared state that becomes true when the message is first emitted.
	publishes *snapshot
}

// Emit sends the event on every relay, and returns the seq of its last frame on the first relay,
// or 0 if that relay sent none.
func (e Event) Emit() int64 {
	if e.net == nil {
		return 0
	}
	seq := e.net.relay.Emit(e)
	for _, r := range e.net.allRelays()[1:] {
		r.Emit(e)
	}
	return seq
}

// Split returns one event for each frame.
func (e Event) Split() []Event {
	events := make([]Event, len(e.messages))
	for i := range events {
		events[i] = Event{net: e.net, messages: e.messages[i : i+1]}
	}
	return events
}

// Frames returns the event's frames as they would be sent now, numbered from seq.
func (e Event) Frames(seq int64) [][]byte {
	frames := make([][]byte, len(e.messages))
	for i, m := range e.messages {
		frames[i] = m.appendFrame(nil, seq+int64(i), time.Now())
	}
	return frames
}

// RawEvent returns an event whose one frame is whatever build returns. It takes a seq and stays in the
// relay's window like any other, so a bad frame comes again on every replay.
func (n *Network) RawEvent(build func(seq int64) []byte) Event {
	return Event{net: n, messages: []*message{{raw: build}}}
}

func (m *message) appendFrame(c cbor, seq int64, at time.Time) cbor {
	if m.raw != nil {
		return append(c, m.raw(seq)...)
	}
	var stamp [32]byte
	c = append(c, m.beforeSeq...).text("seq").int(seq)
	c = append(c, m.beforeTime...).text("time").textBytes(at.UTC().AppendFormat(stamp[:0], "2006-01-02T15:04:05.000000Z"))
	return append(c, m.rest...)
}

func (a *Account) event(messages ...*message) Event {
	for _, m := range messages {
		m.account = a
	}
	return Event{net: a.net, messages: messages}
}

func frameHeader(kind string) cbor {
	return make(cbor, 0, 176).object(2).text("t").text(kind).text("op").int(1)
}

func errorFrame(name, text string) []byte {
	return cbor(nil).object(1).text("op").int(-1).object(2).text("error").text(name).text("message").text(text)
}

func infoFrame(name, text string) []byte {
	return frameHeader("#info").object(2).text("name").text(name).text("message").text(text)
}

func identityMessage(did, handle string) *message {
	if handle == "" {
		return &message{beforeSeq: frameHeader("#identity").object(3).text("did").text(did)}
	}
	return &message{
		beforeSeq: frameHeader("#identity").object(4).text("did").text(did),
		rest:      cbor(nil).text("handle").text(handle),
	}
}

func accountMessage(did string, status Status) *message {
	fields, rest := 4, cbor(nil).text("active").bool(status == Active)
	if status != Active {
		fields, rest = 5, rest.text("status").text(string(status))
	}
	return &message{beforeSeq: frameHeader("#account").object(fields).text("did").text(did), rest: rest}
}

func syncMessage(did, rev string, commit *block) *message {
	return &message{
		beforeSeq: frameHeader("#sync").object(5).text("did").text(did).text("rev").text(rev),
		rest:      cbor(nil).text("blocks").bytes(appendCARBlock(appendCARHeader(nil, commit.cid), commit.cid, commit.data)),
	}
}

// A commitBody is a #commit before it is encoded, which is where styles and forgeries alter it.
type commitBody struct {
	did, rev, since string
	commit          digest
	prevData        *digest
	ops             []repoOp
	// The CAR slice is parts and then the commit of signed, which is its root.
	parts  []part
	signed *snapshot
}

type repoOp struct {
	action, path string
	record, prev *block
}

func (op repoOp) encode(c cbor) cbor {
	fields := 3
	if op.prev != nil {
		fields++
	}
	if c = c.object(fields).text("cid"); op.record != nil {
		c = c.link(op.record.cid)
	} else {
		c = c.null()
	}
	if c = c.text("path").text(op.path); op.prev != nil {
		c = c.text("prev").link(op.prev.cid)
	}
	return c.text("action").text(op.action)
}

func (b *commitBody) message() *message {
	fields := 11
	if b.prevData != nil {
		fields++
	}
	head := frameHeader("#commit").object(fields).text("ops").array(len(b.ops))
	for _, op := range b.ops {
		head = op.encode(head)
	}

	scratch := make(cbor, 0, 1024)
	slice := appendCARHeader(make([]byte, 0, 4096), b.signed.commit.cid)
	for _, p := range b.parts {
		slice = p.appendTo(slice, &scratch)
	}
	slice = appendCARBlock(slice, b.signed.commit.cid, b.signed.commit.data)

	rest := make(cbor, 0, len(slice)+160).text("blobs").array(0).text("since")
	if b.since != "" {
		rest = rest.text(b.since)
	} else {
		rest = rest.null()
	}
	rest = rest.text("blocks").bytes(slice).text("commit").link(b.commit).text("rebase").bool(false).text("tooBig").bool(false)
	if b.prevData != nil {
		rest = rest.text("prevData").link(*b.prevData)
	}
	return &message{beforeSeq: head.text("rev").text(b.rev), beforeTime: cbor(nil).text("repo").text(b.did), rest: rest}
}
