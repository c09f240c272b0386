package star

// A Part is a stretch of a pack's file that has a checksum in the index.
type Part struct {
	Offset, Size int64
	CRC          uint32 // CRC-32C
}

// Parts returns the parts in order. They cover all of the file between the header and the index.
// Their checksums show accidental damage cheaply, and prove nothing about a stranger's pack.
func (p *Pack) Parts() []Part {
	parts := make([]Part, len(p.parts))
	for i := range p.parts {
		parts[i] = Part{p.parts[i].offset, p.parts[i].stored, p.parts[i].sum}
	}
	return parts
}
