package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"

	"golang.org/x/text/encoding"
	utf "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// maxFileSize holds some two million DIDs.
const maxFileSize = 64 << 20

// undecodable stands for bytes of an unknown code page. They do no harm in a
// comment. In a value they are an error, since any reading would be a guess.
const undecodable = "\uFFFD"

var errNotUTF8 = errors.New("has characters that are not UTF-8: save the file as UTF-8")

// readText returns a text file as UTF-8 with plain line ends, whichever editor saved it.
func readText(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if err != nil {
		return "", err
	}
	if len(data) > maxFileSize {
		return "", fmt.Errorf("%s is larger than %d MiB", path, maxFileSize>>20)
	}
	if data, err = detectEncoding(data).NewDecoder().Bytes(data); err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	text := strings.TrimRight(string(data), "\x00\x1a") // padding, and the end mark of DOS
	if strings.Contains(text, "\x00") {
		return "", fmt.Errorf("%s is not a plain text file, or mixes encodings: save it as UTF-8 text", path)
	}
	var out strings.Builder
	for line := range strings.Lines(strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n").Replace(text)) {
		out.WriteString(trim(line)) // this also drops byte-order marks
		out.WriteByte('\n')
	}
	return out.String(), nil
}

// detectEncoding goes by the byte-order mark or, without one, by the zero byte
// that UTF-16 gives the first character, which in these files is ASCII.
func detectEncoding(data []byte) encoding.Encoding {
	has := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	switch {
	case has("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case has("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case has("\xff\xfe"), len(data) > 1 && data[1] == 0:
		return utf.UTF16(utf.LittleEndian, utf.IgnoreBOM)
	case has("\xfe\xff"), has("\x00"):
		return utf.UTF16(utf.BigEndian, utf.IgnoreBOM)
	}
	return utf.UTF8
}

// invisible reports whether r is a zero-width or direction mark, as copying from a web page leaves.
func invisible(r rune) bool { return r > unicode.MaxASCII && unicode.Is(unicode.Cf, r) }

func trim(s string) string {
	return strings.TrimFunc(s, func(r rune) bool { return unicode.IsSpace(r) || invisible(r) })
}

// unquote removes one pair of quotes around s.
func unquote(s string) string {
	for _, q := range [][2]string{{`"`, `"`}, {`'`, `'`}, {"“", "”"}, {"‘", "’"}} {
		if rest, ok := strings.CutPrefix(s, q[0]); ok {
			if inner, ok := strings.CutSuffix(rest, q[1]); ok {
				return inner
			}
		}
	}
	return s
}

// quote shows a user's text in a message, with a bound on its length.
func quote(s string) string {
	const limit = 100
	if len(s) > limit {
		s = strings.ToValidUTF8(s[:limit], "") + "…"
	}
	return fmt.Sprintf("%q", s)
}
