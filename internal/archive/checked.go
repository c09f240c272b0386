package archive

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"time"

	"github.com/starmirror/starmirror/internal/objstore"
	"github.com/starmirror/starmirror/internal/objstore/s3"
	"github.com/starmirror/starmirror/internal/packfile"
	"github.com/starmirror/starmirror/star"
)

const (
	// copySize is large because each read of a bucket may be a request.
	copySize = 1 << 20
	// A check that reads more than longCheck bytes beyond those it sends waits until no other does.
	longCheck = 4 << 20

	maxVerdicts = 1 << 14
	// Damage is soon checked again, since in a bucket the mended pack has the same ETag.
	damagedFor = 10 * time.Second
	intactFor  = time.Hour
)

var (
	// ErrDamaged says that a pack has just been found damaged, and must be written again.
	ErrDamaged = errors.New("the pack is damaged")
	// ErrStillDamaged says that a moment ago ErrDamaged was returned for this version.
	ErrStillDamaged = errors.New("the pack is still damaged")
)

// A CheckedPack gives out the bytes of a pack only as far as they match its checksums.
type CheckedPack struct {
	object *objstore.Object
	ctx    context.Context
	did    string
	parts  []star.Part
	packs  *Packs
}

// OpenChecked checks the header and the index, and all of a small pack.
func (ps *Packs) OpenChecked(ctx context.Context, did string) (*CheckedPack, error) {
	o, err := ps.Get(ctx, did)
	if err != nil {
		return nil, err
	}
	p := &CheckedPack{object: o, ctx: ctx, did: did, packs: ps}
	if err := p.open(); err != nil {
		return nil, errors.Join(err, o.Close())
	}
	return p, nil
}

func (p *CheckedPack) open() error {
	if p.recall().damaged {
		return ErrStillDamaged
	}
	pack, err := packfile.Open(p.object)
	if err != nil {
		return p.unreadable(err)
	}
	// No checksum covers the one bit of the first frame's descriptor that zstd ignores.
	var start [5]byte
	_, err = p.object.ReadAt(start[:], 0)
	switch {
	case pack == nil || start[4]&0x10 != 0:
		return p.damage("its header or its index is wrong, or it is cut short")
	case err != nil:
		return p.unreadable(err)
	case pack.Header().Commit.DID != p.did:
		return p.damage("it is another account's")
	}
	p.parts = pack.Parts()
	if p.Size() > s3.FirstRead {
		return nil
	}
	return p.Copy(io.Discard, 0, p.Size())
}

// Size returns the size of the file.
func (p *CheckedPack) Size() int64 { return p.object.Size }

// ETag is that of the [objstore.Object].
func (p *CheckedPack) ETag() string { return p.object.ETag }

// Close closes the file.
func (p *CheckedPack) Close() error { return p.object.Close() }

func (p *CheckedPack) damage(cause string) error {
	p.packs.verdicts.Add(p.did, verdict{etag: p.ETag(), damaged: true, until: time.Now().Add(damagedFor)})
	return fmt.Errorf("%w: %s", ErrDamaged, cause)
}

// unreadable takes a disk's failure for damage, and a bucket's for an outage.
func (p *CheckedPack) unreadable(err error) error {
	if p.object.Local {
		return p.damage(err.Error())
	}
	return err
}

// Check checks the whole pack, unless this version was lately found intact.
func (p *CheckedPack) Check() error {
	if p.Size() <= s3.FirstRead || p.recall().intact {
		return nil
	}
	if err := p.packs.longChecks.Acquire(p.ctx, 1); err != nil {
		return err
	}
	defer p.packs.longChecks.Release(1)
	switch v := p.recall(); {
	case v.intact:
		return nil
	case v.damaged:
		return ErrStillDamaged
	}
	return p.Copy(io.Discard, 0, p.Size())
}

// Copy writes n bytes from offset on, and checks each part that they touch.
// It holds back its last write until all those have passed.
func (p *CheckedPack) Copy(w io.Writer, offset, n int64) error {
	from, to := offset, offset+n
	sums := partSums{parts: p.parts}
	for _, part := range p.parts {
		switch end := part.Offset + part.Size; {
		case end <= offset:
			sums.parts = sums.parts[1:]
		case part.Offset < offset+n:
			from, to = min(from, part.Offset), max(to, end)
		}
	}
	sums.at = from
	buffer := make([]byte, min(to-from, copySize))
	err := p.pass(&sums, buffer, offset)
	for err == nil && sums.at < offset+n {
		piece := buffer[:min(offset+n-sums.at, copySize)]
		err = p.read(&sums, piece)
		if err == nil && sums.at == offset+n {
			err = p.pass(&sums, make([]byte, min(to-sums.at, copySize)), to)
		}
		if err == nil {
			_, err = w.Write(piece)
		}
	}
	if err == nil && n == p.Size() && n > s3.FirstRead {
		p.packs.verdicts.Add(p.did, verdict{etag: p.ETag(), intact: true, until: time.Now().Add(intactFor)})
	}
	return err
}

// pass reads on to an offset, for the checksum alone.
func (p *CheckedPack) pass(sums *partSums, buffer []byte, to int64) (err error) {
	if to-sums.at > longCheck && p.packs.longChecks.Acquire(p.ctx, 1) == nil {
		defer p.packs.longChecks.Release(1)
	}
	for err == nil && sums.at < to {
		err = p.read(sums, buffer[:min(to-sums.at, int64(len(buffer)))])
	}
	return err
}

func (p *CheckedPack) read(sums *partSums, piece []byte) error {
	if p.ctx.Err() != nil {
		return p.ctx.Err()
	}
	n, err := p.object.ReadAt(piece, sums.at)
	if n < len(piece) {
		return p.unreadable(err)
	}
	if !sums.add(piece) {
		return p.damage(fmt.Sprintf("the part at byte %d does not match its checksum", sums.parts[0].Offset))
	}
	return nil
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// partSums follows a file from the start of a part, or from a place outside all parts.
type partSums struct {
	parts []star.Part // those that have not ended
	at    int64
	sum   uint32
}

// add takes the next bytes, and returns false if they end a part with the wrong checksum.
func (s *partSums) add(piece []byte) bool {
	start := s.at
	s.at += int64(len(piece))
	for len(s.parts) > 0 && s.parts[0].Offset < s.at {
		part := s.parts[0]
		end := part.Offset + part.Size
		s.sum = crc32.Update(s.sum, castagnoli, piece[max(part.Offset, start)-start:min(end, s.at)-start])
		if end > s.at {
			break
		}
		if s.sum != part.CRC {
			return false
		}
		s.parts, s.sum = s.parts[1:], 0
	}
	return true
}

// A verdict is what was found about one version of a pack, if anything.
type verdict struct {
	etag            string
	intact, damaged bool
	until           time.Time
}

func (p *CheckedPack) recall() verdict {
	if v, _ := p.packs.verdicts.Get(p.did); v.etag == p.ETag() && time.Now().Before(v.until) {
		return v
	}
	return verdict{}
}
