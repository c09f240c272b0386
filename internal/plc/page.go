package plc

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const (
	// pageLines is the most that the directory gives, and the most that is read of a page.
	pageLines = 1000
	// maxLine is 16 times what the directory allows an operation today. A longer one is junk.
	maxLine = 64 << 10
	// maxCID bounds what a position keeps of a line.
	maxCID = 128
)

// A position names one operation of the export. The zero one is the export's start.
type position struct {
	// Seq is 0 in the older dialect, whose cursor is the time.
	Seq  int64     `json:"seq"`
	Time time.Time `json:"createdAt"`
	CID  string    `json:"cid"`
}

func (p position) isStart() bool { return p.Seq == 0 && p.Time.IsZero() }

func (p position) is(q position) bool {
	return p.Seq == q.Seq && p.CID == q.CID && p.Time.Equal(q.Time)
}

// cursor asks for a page that repeats the operation. That shows that the export is still the
// one that was copied, and loses no other operation of the same millisecond.
func (p position) cursor() string {
	if p.Seq == 0 && !p.isStart() {
		return p.Time.Add(-time.Millisecond).UTC().Format("2006-01-02T15:04:05.000Z")
	}
	return strconv.FormatInt(max(p.Seq-1, 0), 10)
}

// A change is what one line does to the copy. With no entry it forgets the DID, and with no DID it does nothing.
type change struct {
	// at is zero for a line that does not say where it is.
	at         position
	did, entry []byte
}

type lineHead struct {
	position
	DID       string
	Nullified bool
}

type operation struct {
	Type string
	Prev json.RawMessage
	// These two are maps because a struct would also match names in another case.
	VerificationMethods map[string]string
	Services            map[string]struct{ Type, Endpoint string }
	AlsoKnownAs         []string
	// The legacy create has these instead.
	SigningKey, Service, Handle string
}

// entry returns nil for a tombstone and for junk.
func (op *operation) entry() []byte {
	switch pds := op.Services["atproto_pds"]; {
	case op.Type == "plc_operation" && pds.Type == "AtprotoPersonalDataServer":
		return packEntry(op.VerificationMethods["atproto"], pds.Endpoint, op.AlsoKnownAs)
	case op.Type == "create":
		if !strings.Contains(op.Service, "://") {
			op.Service = "https://" + op.Service
		}
		return packEntry(op.SigningKey, op.Service, []string{"at://" + strings.TrimPrefix(op.Handle, "at://")})
	}
	return nil
}

var errNoExport = errors.New("the reply is not a page of the export")

// parsePage returns a change for each line, of which the last has a position.
func parsePage(page []byte, owns func(did string) bool) (changes []change, err error) {
	for line := range bytes.Lines(page) {
		if line = bytes.TrimSpace(line); len(line) == 0 {
			continue
		}
		if len(changes) == pageLines {
			return nil, fmt.Errorf("%w: it has over %d lines", errNoExport, pageLines)
		}
		changes = append(changes, parseLine(line, owns))
	}
	if len(changes) > 0 && changes[len(changes)-1].at.isStart() {
		return nil, fmt.Errorf("%w, or is cut short: its last line has no seq or time", errNoExport)
	}
	return changes, nil
}

var didField = regexp.MustCompile(`"did"\s*:\s*"(did:plc:[a-z2-7]{24})"`)

// parseLine forgets the DID of a line that it cannot use, since that line has outdated the entry all the same.
func parseLine(text []byte, owns func(did string) bool) (c change) {
	var line struct {
		lineHead
		Operation operation
	}
	whole := len(text) <= maxLine && json.Unmarshal(text, &line) == nil
	if !whole {
		line.lineHead = lineHead{}
		if json.Unmarshal(text, &line.lineHead) != nil {
			if match := didField.FindSubmatch(text); match != nil {
				c.did = packDID(string(match[1]))
			}
			return c
		}
	}
	if line.Seq >= 0 && len(line.CID) <= maxCID {
		c.at = line.position
	}
	// The recovery that nullified an operation comes later, and replaces it in either dialect.
	if line.Nullified || !owns(line.DID) {
		return c
	}
	if whole {
		c.entry = line.Operation.entry()
	}
	if first := whole && string(line.Operation.Prev) == "null"; c.entry != nil || !first {
		c.did = packDID(line.DID)
	}
	return c
}
