package store

// CountKeys returns how many keys start with prefix, or -1 if they cannot be read.
func (s *Store) CountKeys(prefix byte) (n int) {
	err := scanPrefix(s.db, []byte{prefix}, func(_, _ []byte) error {
		n++
		return nil
	})
	if err != nil {
		return -1
	}
	return n
}

// Touch deletes a key that does not exist within each table, so that the next compaction reads them all.
func (s *Store) Touch() {
	b := s.NewBatch()
	levels, _ := s.db.SSTables()
	for _, level := range levels {
		for _, t := range level {
			b.delete(append([]byte(string(t.Smallest.UserKey)), 0, 0, 0))
		}
	}
	_ = b.flush()
}
