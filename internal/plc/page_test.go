package plc

import (
	"errors"
	"fmt"
	"strings"
	"testing"
)

const (
	someDID = "did:plc:ewvi7nxzyoun6zhxrhs64oiz"
	// The two keys are the examples of the AT Protocol's specification.
	k256Key = "did:key:zQ3shqwJEJyMBsBXCWyCBpUBMqxcon9oHB7mCvx4sSpMdLJwc"
	p256Key = "did:key:zDnaembgSGUhZULN2Caob4HLJPaxBh92N7rtH21TErzqf8HQo"

	usualOperation = `{"type":"plc_operation","prev":"bafy","alsoKnownAs":["https://x.test","at://no handle","at://Alice.test"],` +
		`"verificationMethods":{"atproto":"` + k256Key + `"},` +
		`"services":{"atproto_pds":{"type":"AtprotoPersonalDataServer","endpoint":"https://PDS.test:443/"}}}`
)

func lineOf(seq int, did, operation string) string {
	return fmt.Sprintf(`{"type":"sequenced_op","seq":%d,"did":%q,"cid":"bafy%[1]d","createdAt":"2024-05-06T07:08:09.010Z","operation":%[3]s}`, seq, did, operation)
}

func ownsAll(string) bool { return true }

func TestWhatALineDoes(t *testing.T) {
	usual := lineOf(7, someDID, usualOperation)
	with := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(usual) }
	const alice, forgets, nothing = k256Key + " https://pds.test alice.test", "forgets", "nothing"
	for name, c := range map[string]struct{ line, want string }{
		"usual":                  {usual, alice},
		"p256":                   {with(k256Key, p256Key), p256Key + " https://pds.test alice.test"},
		"no handle":              {with("at://Alice.test", "x"), k256Key + " https://pds.test "},
		"a name in another case": {with(`"},"services"`, `","ATPROTO":"`+p256Key+`"},"services"`), alice},
		"legacy create":          {lineOf(7, someDID, `{"type":"create","prev":null,"signingKey":"`+k256Key+`","service":"pds.test","handle":"alice.test"}`), alice},
		"tombstone":              {lineOf(7, someDID, `{"type":"plc_tombstone","prev":"bafy"}`), forgets},
		"nullified":              {with(`"seq":7`, `"nullified":true`), nothing},
		"no host":                {with("https://PDS.test:443/", "ftp://x"), forgets},
		"a long host":            {with("PDS.test", strings.Repeat("a.", 200)+"test"), forgets},
		"another service":        {with("AtprotoPersonalDataServer", "Other"), forgets},
		"no key":                 {with(k256Key, "did:key:z0"), forgets},
		"an unknown type":        {with("plc_operation", "plc_other"), forgets},
		"junk from the first":    {with(k256Key, "", `"prev":"bafy"`, `"prev":null`), nothing},
		"a field's wrong type":   {with(`"alsoKnownAs":[`, `"alsoKnownAs":[1,`), forgets},
		"too long":               {with("no handle", strings.Repeat("x", maxLine)), forgets},
		"not JSON":               {usual[:200], forgets},
		"not a did:plc":          {with(someDID, "did:web:a.test"), nothing},
		"not an object":          {"[]", nothing},
	} {
		change, got := parseLine([]byte(c.line), ownsAll), nothing
		if id, ok := unpackEntry(change.entry); ok && change.did != nil {
			got = fmt.Sprint(id.Key, " ", id.Host, " ", id.Handle)
		} else if change.did != nil {
			got = forgets
		}
		if got != c.want || change.at.isStart() != (name == "not JSON" || name == "not an object") {
			t.Errorf("%s: %q at %v, want %q", name, got, change.at, c.want)
		}
	}
}

func TestWhatIsNoPage(t *testing.T) {
	line := lineOf(1, someDID, usualOperation) + "\n"
	for name, page := range map[string]string{
		"HTML": "<html>\n</html>", "an empty object": "{}", "cut short": line + line[:90], "too many lines": strings.Repeat(line, pageLines+1),
	} {
		if _, err := parsePage([]byte(page), ownsAll); !errors.Is(err, errNoExport) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if changes, err := parsePage([]byte("junk\r\n\n"+line), ownsAll); err != nil || len(changes) != 2 {
		t.Errorf("junk before a good line: %d changes, %v", len(changes), err)
	}
}
