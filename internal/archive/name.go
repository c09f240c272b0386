package archive

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"path"
	"strconv"
	"strings"

	"github.com/starmirror/starmirror/internal/shard"
	"github.com/starmirror/starmirror/internal/syntax"
)

const (
	packSuffix = ".star-lite.zst"
	// maxStem keeps a name within 143 bytes, the limit of eCryptfs and the lowest in use.
	maxStem = 128
	// hashMark starts no escape, as x is no hex digit.
	hashMark = "_x"

	checkpointDir  = "checkpoints"
	checkpointForm = checkpointDir + "/%d-of-%d.jsonl.zst"
)

// FileName returns where a DID's pack is kept, as a path with a slash:
// 3f/did-plc-<id>.star-lite.zst. The folder is the first byte of the DID's
// SHA-256. After the method, any byte but a-z, 0-9, dot and hyphen is written as
// _ and two hex digits. A name that would be too long ends in the whole hash.
func FileName(did string) string {
	sum := sha256.Sum256([]byte(did))
	stem, colons := make([]byte, 0, maxStem), 0
	for _, c := range []byte(did) {
		switch {
		case c == ':' && colons < 2:
			stem = append(stem, '-')
			colons++
		case 'a' <= c && c <= 'z', '0' <= c && c <= '9', colons == 2 && (c == '.' || c == '-'):
			stem = append(stem, c)
		default:
			stem = hex.AppendEncode(append(stem, '_'), []byte{c})
		}
	}
	if len(stem) > maxStem {
		stem = hex.AppendEncode(append(stem[:maxStem-len(hashMark)-2*len(sum)], hashMark...), sum[:])
	}
	return hex.EncodeToString(sum[:1]) + "/" + string(stem) + packSuffix
}

// isHashed reports whether only the pack itself can say whose it is.
func isHashed(name string) bool {
	return strings.Contains(name, hashMark) && strings.HasSuffix(name, packSuffix)
}

// didOf undoes FileName. It returns "" for a hashed name, and for a file that is no pack of ours.
func didOf(name string) string {
	stem := strings.Replace(strings.TrimSuffix(path.Base(name), packSuffix), "-", ":", 2)
	did := make([]byte, 0, len(stem))
	for i := 0; i < len(stem); i++ {
		c := stem[i]
		if c == '_' {
			n, err := strconv.ParseUint(stem[i+1:min(i+3, len(stem))], 16, 8)
			if err != nil {
				return ""
			}
			c, i = byte(n), i+2
		}
		did = append(did, c)
	}
	if !syntax.DID(string(did)) || FileName(string(did)) != name {
		return ""
	}
	return string(did)
}

func checkpointName(s shard.Share) string { return fmt.Sprintf(checkpointForm, s.Index, s.Count) }

// shareOf undoes checkpointName.
func shareOf(name string) (s shard.Share, ok bool) {
	_, err := fmt.Sscanf(name, checkpointForm, &s.Index, &s.Count)
	return s, err == nil && s.Valid() && checkpointName(s) == name
}
