// Package kept holds the copies of repos that were displaced, as packs for the operator alone.
//
// The folder describes itself. Each account has a folder, and a copy's name says what its pack does not:
//
//	3f/did-plc-<id>/<time>-<early>-<rev>-<records>-<reason>-<commit>-<host>-<named>.star-lite.zst
package kept

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/starmirror/starmirror/internal/didname"
	"github.com/starmirror/starmirror/star"
	"github.com/starmirror/starmirror/store"
)

// A Reason says why a copy was kept.
type Reason string

// The reasons.
const (
	Rollback Reason = "rollback" // the host went back to an older rev
	Fork     Reason = "fork"     // the host has another history
	Deletion Reason = "deletion" // most of the records were deleted
	Handover Reason = "handover" // the account was hidden when it went to another shard
)

// A Copy is one state of a repo.
type Copy struct {
	// DID is "" if it is too long for the folder's name and the pack is damaged.
	DID string
	// Time is when the state was last displaced.
	Time    time.Time
	Rev     string
	Records int64
	Size    int64 // of the pack
	Reason  Reason
	Path    string
	// Named says that the operator had named the account.
	Named bool
	// Early is how much sooner than others of its Time the copy expires.
	Early time.Duration

	// commit and host are digests.
	commit, host string
}

// since is the time from which the copy's life is counted.
func (c Copy) since() time.Time { return c.Time.Add(-c.Early) }

// Expired reports whether the copy's time is up, if copies last for life.
func (c Copy) Expired(life time.Duration) bool { return time.Since(c.since()) >= life }

// Describe returns a head's state as a copy that is kept now.
func Describe(h *store.Head, reason Reason) Copy {
	return Copy{
		DID: h.DID, Time: time.Now(), Rev: h.Rev, Records: h.Records, Reason: reason, Named: h.Followed(),
		commit: digest(h.Commit), host: digest([]byte(h.Host)),
	}
}

// Succeeded reports whether a head has this state, or a later one with at least half as many records.
func (c Copy) Succeeded(h *store.Head) bool {
	return h.Slot != 0 && !h.Corrupt && (digest(h.Commit) == c.commit || h.Rev > c.Rev && 2*h.Records >= c.Records)
}

func digest(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:10])
}

var nameForm = regexp.MustCompile(`^(\d{1,18})-(\d{1,16})-([2-7a-z]{13})-(\d{1,18})-([a-z]{1,16})-([0-9a-f]{20})-([0-9a-f]{20})-(true|false)\.star-lite\.zst$`)

// Name returns the name of the copy's file.
func (c Copy) Name() string {
	return fmt.Sprintf("%d-%d-%s-%d-%s-%s-%s-%t.star-lite.zst",
		c.Time.UnixMicro(), c.Early.Microseconds(), c.Rev, c.Records, c.Reason, c.commit, c.host, c.Named)
}

// ParseName undoes Name. A name has no DID, Path or Size.
func ParseName(name string) (Copy, bool) {
	m := nameForm.FindStringSubmatch(name)
	if m == nil {
		return Copy{}, false
	}
	number := func(digits string) int64 {
		n, _ := strconv.ParseInt(digits, 10, 64) // nameForm allows none that is too long
		return n
	}
	return Copy{
		Time: time.UnixMicro(number(m[1])), Early: time.Duration(number(m[2])) * time.Microsecond,
		Rev: m[3], Records: number(m[4]), Reason: Reason(m[5]), commit: m[6], host: m[7], Named: m[8] == "true",
	}, true
}

// List returns an account's copies in the folder dir, the newest first. It changes nothing.
func List(dir, did string) ([]Copy, error) { return readAccount(dir, didname.Path(did), did) }

// readAccount reads the folder of one account. did is "" if it is not known.
func readAccount(dir, account, did string) ([]Copy, error) {
	dir = filepath.Join(dir, account)
	entries, err := readDir(dir)
	if err != nil {
		return nil, err
	}
	var copies []Copy
	for _, entry := range entries {
		c, ok := ParseName(entry.Name())
		info, err := entry.Info()
		if !ok || err != nil || !info.Mode().IsRegular() {
			continue
		}
		c.DID, c.Size, c.Path = did, info.Size(), filepath.Join(dir, entry.Name())
		if did == "" {
			c.DID, _ = readPack(c.Path, func(*star.Pack) error { return nil })
		}
		copies = append(copies, c)
	}
	slices.SortFunc(copies, func(a, b Copy) int { return b.Time.Compare(a.Time) })
	return copies, nil
}

// readPack returns the DID of a pack that passes a check.
func readPack(path string, check func(*star.Pack) error) (did string, err error) {
	in, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer in.Close()
	info, err := in.Stat()
	if err != nil {
		return "", err
	}
	pack, err := star.OpenPack(in, info.Size())
	if err != nil {
		return "", err
	}
	if pack.Header().Commit == nil {
		return "", errors.New("the pack has no commit")
	}
	return pack.Header().Commit.DID, check(pack)
}

// readDir takes a missing folder for an empty one.
func readDir(dir string) ([]fs.DirEntry, error) {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return entries, err
}

// eachAccount visits the accounts' folders, by the names that didname gives them.
func eachAccount(dir string, visit func(account string) error) error {
	groups, err := readDir(dir)
	if err != nil {
		return err
	}
	for _, group := range groups {
		if !group.IsDir() || group.Name() == unfinishedDir {
			continue
		}
		accounts, err := readDir(filepath.Join(dir, group.Name()))
		for _, account := range accounts {
			if err == nil && account.IsDir() {
				err = visit(group.Name() + "/" + account.Name())
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}
