package commit_test

import (
	"encoding/base64"
	"fmt"
	"log"

	"github.com/starmirror/starmirror/commit"
)

func Example() {
	block, err := base64.StdEncoding.DecodeString(
		"pmNkaWR1ZGlkOndlYjphbGljZS5leGFtcGxlY3Jldm0zbG14anphM252YTI3Y3NpZ1hAUci14pFZRMXZ" +
			"FBf80pwGDauLqf2hzEvaYNGgOuwTUWQCfnh/1B0fMfYkynzwj6Xxzzw99e1xkbxaCNy8wZ5sxGRkYXRh" +
			"2CpYJQABcRIgnf7+Yd126j3K5QI4gLCDedV63yBILW/b4nWSifZHZ3tkcHJldvZndmVyc2lvbgM=")
	if err != nil {
		log.Fatal(err)
	}
	c, err := commit.Parse(block)
	if err != nil {
		log.Fatal(err)
	}
	// The key comes from the document of c.DID.
	key, err := commit.ParseKey("did:key:zQ3shXgWjVsCJsv9mBm6kVqFSjAnErMg3zG9CcyvmUCCaFRCr")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(c.DID, c.Rev, c.Time().Format("2006-01-02"), c.Verify(key))
	// Output: did:web:alice.example 3lmxjza3nva27 2025-04-16 <nil>
}
