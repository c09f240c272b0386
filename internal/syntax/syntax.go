package syntax

import (
	"bytes"
	"strings"
)

const (
	maxDID     = 2048
	maxNSID    = 317
	maxSegment = 63
	maxRkey    = 512
	tidLen     = 13
)

// Character classes, as bits of the class table.
const (
	letter = 1 << iota
	digit
	didChar
	rkeyChar
	tidChar
)

var class = func() (table [256]uint8) {
	const letters, digits = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ", "0123456789"
	for bit, chars := range map[uint8]string{
		letter:   letters,
		digit:    digits,
		didChar:  letters + digits + "._:%-",
		rkeyChar: letters + digits + "._:~-",
		tidChar:  "234567" + letters[:26],
	} {
		for _, c := range []byte(chars) {
			table[c] |= bit
		}
	}
	return table
}()

func all[T string | []byte](s T, bit uint8) bool {
	for i := range len(s) {
		bit &= class[s[i]]
	}
	return bit != 0
}

// DID reports whether s is a DID of any method.
func DID(s string) bool {
	rest, ok := strings.CutPrefix(s, "did:")
	if !ok || len(s) > maxDID {
		return false
	}
	method, id, _ := strings.Cut(rest, ":")
	if method == "" || id == "" {
		return false
	}
	for i := range len(method) {
		if method[i] < 'a' || method[i] > 'z' {
			return false
		}
	}
	last := id[len(id)-1]
	return last != ':' && last != '%' && all(id, didChar)
}

// TID reports whether s is a timestamp identifier, the form of a rev.
func TID(s string) bool {
	return len(s) == tidLen && s[0] <= 'j' && all(s, tidChar)
}

// Path reports whether key is a repo path: an NSID, a slash and a record key.
// Upper case in the NSID's domain passes, since signed repos hold such paths.
func Path(key []byte) bool {
	slash := bytes.IndexByte(key, '/')
	return slash >= 0 && nsid(key[:slash]) && rkey(key[slash+1:])
}

func rkey(s []byte) bool {
	return len(s) > 0 && len(s) <= maxRkey && string(s) != "." && string(s) != ".." && all(s, rkeyChar)
}

func nsid(s []byte) bool {
	if len(s) == 0 || len(s) > maxNSID || class[s[0]]&letter == 0 {
		return false
	}
	start, dots, hyphen := 0, 0, false
	for i, c := range s {
		switch {
		case class[c]&(letter|digit) != 0:
		case c == '-' && i > start:
			hyphen = true
		case c == '.' && i > start && i-start <= maxSegment && s[i-1] != '-':
			start, dots, hyphen = i+1, dots+1, false
		default:
			return false
		}
	}
	name := s[start:]
	return dots >= 2 && !hyphen && len(name) > 0 && len(name) <= maxSegment && class[name[0]]&letter != 0
}
