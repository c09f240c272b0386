package human

import (
	"testing"
	"time"
)

func TestWording(t *testing.T) {
	for _, c := range [][2]string{
		{Plural(1, "repo"), "1 repo"},
		{Plural(2000, "repo"), "2,000 repos"},
		{Size(3 << 19), "1.5 MiB"},
		{Rate(0), "0"},
		{Rate(0.00001), "0"},
		{Rate(0.254), "0.25"},
		{Rate(7), "7"},
		{Rate(7.46), "7.5"},
		{Rate(1199.6), "1,200"},
		{Duration(-time.Second), "0 ms"},
		{Duration(time.Microsecond), "<1 ms"},
		{Duration(4500 * time.Millisecond), "4.5 s"},
		{Duration(5 * time.Minute), "5 min"},
		{Duration(200*time.Minute + time.Second), "3 h 20 min"},
		{Seconds(50 * 3600), "2 d 2 h"},
		{Since(time.Now().Add(-49*time.Hour - time.Minute)), "2 d 1 h ago"},
		{Since(time.Now().Add(49*time.Hour + 30*time.Minute)), "in 2 d 1 h"},
		{Host("https://pds.test:8443"), "pds.test:8443"},
		{Line("é \x1b[2J\r\n\u009b\u202e"), `é \x1b[2J\r\n\u009b\u202e`},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}
