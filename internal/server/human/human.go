package human

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
)

// Count groups the digits of n: "1,234,567".
func Count(n int64) string { return humanize.Comma(n) }

// Plural counts a noun whose plural ends in s: "1 repo", "2,000 repos".
func Plural(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return Count(n) + " " + noun
}

// Size gives bytes in binary units: "1.5 MiB".
func Size(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }

// Rate shows a decimal only where it matters: "0.25", "7.5", "1,200".
func Rate(r float64) string {
	switch {
	case r >= 10:
		return Count(int64(math.Round(r)))
	case r >= 1:
		return strconv.FormatFloat(math.Round(r*10)/10, 'f', -1, 64)
	}
	return strconv.FormatFloat(math.Round(r*100)/100, 'f', -1, 64)
}

// Duration gives the two largest units at most: "12 ms", "4.5 s", "3 h 20 min".
func Duration(d time.Duration) string {
	const day = 24 * time.Hour
	pair := func(big time.Duration, bigUnit string, small time.Duration, smallUnit string) string {
		text := fmt.Sprintf("%d %s", d/big, bigUnit)
		if rest := d % big / small; rest != 0 {
			text += fmt.Sprintf(" %d %s", rest, smallUnit)
		}
		return text
	}
	switch {
	case d > 0 && d < time.Millisecond:
		return "<1 ms"
	case d < time.Second:
		return fmt.Sprintf("%d ms", max(d, 0).Milliseconds())
	case d < time.Minute:
		return Rate(d.Seconds()) + " s"
	case d < time.Hour:
		return pair(time.Minute, "min", time.Second, "s")
	case d < day:
		return pair(time.Hour, "h", time.Minute, "min")
	}
	return pair(day, "d", time.Hour, "h")
}

// Seconds is Duration for a number of seconds, as the admin API gives them.
func Seconds(s float64) string { return Duration(time.Duration(s * float64(time.Second))) }

// Since places t against the present: "5 min ago", "in 30 s".
func Since(t time.Time) string {
	switch d := time.Since(t).Truncate(time.Second); {
	case d > 0:
		return Duration(d) + " ago"
	case d < 0:
		return "in " + Duration(-d)
	}
	return "just now"
}

// Time gives t in UTC, to the second.
func Time(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05 UTC") }

// Host leaves the scheme off a server's URL.
func Host(url string) string {
	return Line(strings.TrimPrefix(strings.TrimPrefix(url, "https://"), "http://"))
}

// Line makes outside text safe to print as part of one line. It escapes whatever a terminal
// would obey or hide: control characters, direction marks and bytes that are not UTF-8.
func Line(text string) string {
	var out strings.Builder
	for len(text) > 0 {
		r, n := utf8.DecodeRuneInString(text)
		if strconv.IsGraphic(r) && (r != utf8.RuneError || n > 1) {
			out.WriteString(text[:n])
		} else {
			quoted := strconv.Quote(text[:n])
			out.WriteString(quoted[1 : len(quoted)-1])
		}
		text = text[n:]
	}
	return out.String()
}
