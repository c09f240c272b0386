package network

import (
	"math"
	"net/http"
	"strconv"
	"time"
)

// statedPause returns how long a reply asks us to stay away, or 0 if it doesn't say.
// One that served the request counts only if it used up the quota.
func statedPause(h http.Header, refused bool, now time.Time) time.Duration {
	if refused {
		if d := timeUntil(h, "Retry-After", now); d > 0 {
			return d
		}
	}
	for _, names := range [][2]string{
		{"Ratelimit-Remaining", "Ratelimit-Reset"},
		{"X-Ratelimit-Remaining", "X-Ratelimit-Reset"},
	} {
		if refused || h.Get(names[0]) == "0" {
			if d := timeUntil(h, names[1], now); d > 0 {
				return d
			}
		}
	}
	return 0
}

// timeUntil reads a header that gives a wait in seconds, a Unix time or an HTTP date.
// The result is 0 for a time that is absent or past, and otherwise from a second to maxPause.
func timeUntil(h http.Header, name string, now time.Time) time.Duration {
	text := h.Get(name)
	if text == "" {
		return 0
	}
	// A point in time is on the host's clock, which may be off.
	if date, err := http.ParseTime(h.Get("Date")); err == nil {
		now = date
	}
	seconds, err := strconv.ParseFloat(text, 64)
	switch {
	case err != nil:
		at, err := http.ParseTime(text)
		if err != nil {
			return 0
		}
		seconds = at.Sub(now).Seconds()
	case seconds > 1e11:
		seconds = seconds/1000 - float64(now.Unix())
	case seconds > 1e8:
		seconds -= float64(now.Unix())
	}
	if math.IsNaN(seconds) || seconds < 0 {
		return 0
	}
	return time.Duration(min(max(seconds, 1), maxPause.Seconds()) * float64(time.Second))
}
