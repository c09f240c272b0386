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
