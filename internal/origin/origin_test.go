package origin

import "testing"

var spellings = map[string]string{
	"HTTPS://PDS.Example.com:443/": "https://pds.example.com",
	"http://pds.example.com:80":    "http://pds.example.com",
	"http://pds.example.com:443":   "http://pds.example.com:443",
	"https://pds.example.com:0443": "https://pds.example.com",
	"http://[::1]:2583":            "http://[::1]:2583",
	"http://pds_1:2583//":          "http://pds_1:2583",

	"":                              "",
	"pds.example.com":               "",
	"ftp://pds.example.com":         "",
	"https://":                      "",
	"https://a..example":            "",
	"https://<b>.example":           "",
	"https://me:pw@pds.example.com": "",
	"https://pds.example.com/xrpc":  "",
	"https://pds.example.com?a=b":   "",
	"https://pds.example.com:0":     "",
	"https://pds.example.com:65536": "",
	"https://[fe80::1%25eth0]":      "",
}

func TestParse(t *testing.T) {
	for in, want := range spellings {
		if got, err := Parse(in); got != want || (err == nil) != (want != "") {
			t.Errorf("Parse(%q) = %q, %v; want %q", in, got, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for in := range spellings {
		f.Add(in)
	}
	f.Fuzz(func(t *testing.T, in string) {
		once, err := Parse(in)
		if err != nil {
			return
		}
		if twice, err := Parse(once); twice != once {
			t.Errorf("%q gave %q, and that gave %q, %v", in, once, twice, err)
		}
	})
}
