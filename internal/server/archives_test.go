package server

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"testing"

	"github.com/starmirror/starmirror/internal/archive"
	"github.com/starmirror/starmirror/internal/config"
	"github.com/starmirror/starmirror/internal/objstore"
	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/star"
)

// writePack writes one pack. No archiver runs, so a withdrawn account's file stays.
func (n *node) writePack(did string) []byte {
	view := must(n.store.View(did))
	defer view.Close()
	var pack bytes.Buffer
	must(must(view.Repo()).WritePack(&pack, nil, star.Options{}))
	check(n.t, n.packs.Files.Put(context.Background(), archive.FileName(did), objstore.PutOptions{}, func(w io.Writer) error {
		_, err := w.Write(pack.Bytes())
		return err
	}))
	return pack.Bytes()
}

func TestArchiveFileWithRanges(t *testing.T) {
	net := startNetwork(t)
	a, web := largeAccount(net), net.NewAccount(simnet.AccountConfig{Web: true, Records: 3})
	n := startNode(t, net)
	target := archivesPath + a.DID() + packSuffix
	n.get(target).refused(503, "ArchiveNotReady")

	pack := n.writePack(a.DID())
	whole := n.get(target, "Accept-Encoding", "gzip").ok().has("Content-Encoding", "").has("Accept-Ranges", "bytes")
	check(t, compareExport(a, whole.reader()))
	etag, size := whole.Header.Get("Etag"), len(pack)
	n.do(http.MethodHead, target).ok().has("Content-Length", fmt.Sprint(size)).has("Etag", etag)
	n.get(target, "If-None-Match", etag).is(304)
	n.get(target, "Range", fmt.Sprintf("bytes=%d-", size)).has("Content-Range", fmt.Sprintf("bytes */%d", size)).refused(416, "InvalidRequest")
	n.get(target, "If-Match", `"another"`).refused(412, "InvalidRequest")
	for ranges, want := range map[string][]byte{
		"bytes=0-0": pack[:1], "bytes=100-2100099": pack[100:2100100], "bytes=-4096": pack[size-4096:], "bytes=0-1,5-6": pack,
	} {
		if r := n.get(target, "Range", ranges, "If-Range", etag); !bytes.Equal(r.body, want) || (r.StatusCode == 206) != (len(want) < size) {
			t.Errorf("%s: status %d with %d bytes", ranges, r.StatusCode, len(r.body))
		}
	}

	// A download under way keeps its version, and a resumed one notices the change.
	slow := must(n.open(http.MethodGet, target))
	a.WriteRandom(1).Emit()
	n.await(a)
	n.writePack(a.DID())
	if !bytes.Equal(must(io.ReadAll(slow.Body)), pack) {
		t.Error("the file changed during its download")
	}
	check(t, compareExport(a, n.get(target, "Range", "bytes=100-", "If-Range", etag).ok().reader()))

	n.writePack(web.DID())
	check(t, compareExport(web, n.get(archivesPath+web.DID()+packSuffix).ok().reader()))
	for _, name := range []string{"", a.DID(), "..%2Fstore%2FLOCK" + packSuffix, "did:plc:a%00" + packSuffix} {
		n.get(archivesPath+name).refused(404, "NotFound")
	}
}

func TestArchivesOff(t *testing.T) {
	net := startNetwork(t)
	a := net.NewAccount(simnet.AccountConfig{})
	n := startNode(t, net, func(s *config.Config, _ *timing) { s.ArchiveInterval = 0 })
	n.get(archivesPath+a.DID()+packSuffix).refused(404, "NotFound")
}
