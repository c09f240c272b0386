package star

import (
	"fmt"
	"strconv"
)

// A kindError matches a sentinel without repeating its words.
type kindError struct{ kind, detail error }

func (e *kindError) Error() string   { return e.detail.Error() }
func (e *kindError) Unwrap() []error { return []error{e.kind, e.detail} }

func errorOf(kind error, format string, args ...any) error {
	return &kindError{kind, fmt.Errorf(format, args...)}
}

// A number prints with commas between its thousands.
type number int64

func (n number) String() string {
	s := strconv.FormatInt(int64(n), 10)
	for i := len(s) - 3; i > 0 && s[i-1] != '-'; i -= 3 {
		s = s[:i] + "," + s[i:]
	}
	return s
}

// A quota counts bytes against [Options.MaxSize].
type quota struct{ used, limit int64 }

func (q *quota) take(n int, what string) error {
	if q.used += int64(n); q.limit > 0 && q.used > q.limit {
		return errorOf(ErrTooLarge, "the repo is too large: over %v bytes of %s", number(q.limit), what)
	}
	return nil
}
