package archive

import (
	"fmt"
	"strings"

	"github.com/starmirror/starmirror/internal/didname"
	"github.com/starmirror/starmirror/internal/shard"
)

const (
	packSuffix = ".star-lite.zst"

	checkpointDir  = "checkpoints"
	checkpointForm = checkpointDir + "/%d-of-%d.jsonl.zst"
)

// FileName returns where a DID's pack is kept, as a path with a slash: 3f/did-plc-<id>.star-lite.zst.
func FileName(did string) string { return didname.Path(did) + packSuffix }

// isHashed reports whether only the pack itself can say whose it is.
func isHashed(name string) bool { return didname.IsHashed(name) && strings.HasSuffix(name, packSuffix) }

// didOf undoes FileName. It returns "" for a hashed name, and for a file that is no pack of ours.
func didOf(name string) string {
	stem, ok := strings.CutSuffix(name, packSuffix)
	if !ok {
		return ""
	}
	return didname.DID(stem)
}

func checkpointName(s shard.Share) string { return fmt.Sprintf(checkpointForm, s.Index, s.Count) }

// shareOf undoes checkpointName.
func shareOf(name string) (s shard.Share, ok bool) {
	_, err := fmt.Sscanf(name, checkpointForm, &s.Index, &s.Count)
	return s, err == nil && s.Valid() && checkpointName(s) == name
}
