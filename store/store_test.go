package store_test

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"pgregory.net/rapid"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/mst"
	"github.com/starmirror/starmirror/store"
)

type failer interface {
	Helper()
	Fatal(args ...any)
}

func must(t failer, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t failer, files vfs.FS) *store.Store {
	t.Helper()
	s, err := store.Open("store", store.Options{FS: files, CacheSize: 8 << 20, MaxDivergences: 5})
	must(t, err)
	return s
}

func change(t failer, s *store.Store, did string, f func(*store.Batch, *store.Head) error) {
	t.Helper()
	b := s.NewBatch()
	h, err := b.Head(did)
	must(t, err)
	must(t, f(b, h))
	b.Save(h)
	must(t, b.Commit())
}

// someCommit will do, since the store verifies nothing.
func someCommit() *commit.Commit {
	return &commit.Commit{Rev: "3mzzzzzzzzz22", Data: mst.EmptyRoot(), Block: []byte("block")}
}

func load(t failer, s *store.Store, did string, records map[string]string) *store.Loader {
	t.Helper()
	l, err := s.NewLoader(did)
	must(t, err)
	for _, path := range slices.Sorted(maps.Keys(records)) {
		must(t, l.Add([]byte(path), []byte(records[path])))
	}
	must(t, l.Finish())
	return l
}

func install(t failer, s *store.Store, did string, records map[string]string) {
	t.Helper()
	l := load(t, s, did, records)
	change(t, s, did, func(b *store.Batch, h *store.Head) error {
		b.Install(h, l, someCommit(), commit.Key{})
		return nil
	})
	must(t, l.Close())
}

func read(t failer, v interface {
	Scan(from, to []byte, visit func(path, record []byte) error) error
},
) map[string]string {
	t.Helper()
	records := map[string]string{}
	must(t, v.Scan(nil, nil, func(path, record []byte) error {
		records[string(path)] = string(record)
		return nil
	}))
	return records
}

func dids(heads []store.Head) (list []string) {
	for _, h := range heads {
		list = append(list, h.DID)
	}
	return list
}

func TestRandomOperationsAgreeWithAMap(t *testing.T) {
	// Each name is a prefix of the next, which is where key layouts go wrong.
	allDIDs, collections := []string{"did:x:a", "did:x:a.b", "did:x:ab"}, []string{"a.b.c", "a.b.c.d", "a.b.cd"}
	did := rapid.SampledFrom(allDIDs)
	path := rapid.Custom(func(t *rapid.T) string {
		return rapid.SampledFrom(collections).Draw(t, "collection") + "/" + rapid.SampledFrom([]string{"1", "2"}).Draw(t, "rkey")
	})
	records := rapid.MapOf(path, rapid.StringN(0, 3, -1))
	rapid.Check(t, func(t *rapid.T) {
		files := vfs.NewMem()
		s := open(t, files)
		defer func() { must(t, s.Close()) }()
		model := map[string]map[string]string{}
		t.Repeat(map[string]func(*rapid.T){
			"install": func(t *rapid.T) {
				did := did.Draw(t, "did")
				model[did] = records.Draw(t, "records")
				install(t, s, did, model[did])
			},
			"abandon": func(t *rapid.T) { must(t, load(t, s, did.Draw(t, "did"), records.Draw(t, "records")).Close()) },
			"apply": func(t *rapid.T) {
				did := did.Draw(t, "did")
				if model[did] == nil {
					t.Skip()
				}
				var writes []store.Write
				drawn := records.Draw(t, "writes")
				for _, path := range slices.Sorted(maps.Keys(drawn)) {
					w := store.Write{Path: []byte(path)}
					if delete(model[did], path); rapid.Bool().Draw(t, "put") {
						w.Record, model[did][path] = []byte(drawn[path]), drawn[path]
					}
					writes = append(writes, w)
				}
				change(t, s, did, func(b *store.Batch, h *store.Head) error { return b.Apply(h, someCommit(), writes, 1<<30) })
			},
			"erase": func(t *rapid.T) {
				did := did.Draw(t, "did")
				delete(model, did)
				change(t, s, did, (*store.Batch).Erase)
			},
			"reopen": func(t *rapid.T) {
				must(t, s.Close())
				s = open(t, files)
			},
			"": func(t *rapid.T) {
				var count, size int64
				holders := map[string][]string{}
				for _, did := range allDIDs {
					v, err := s.View(did)
					must(t, err)
					got := read(t, v)
					names, err := v.Collections(10)
					must(t, errors.Join(err, v.Close()))
					var want []string
					for _, path := range slices.Sorted(maps.Keys(model[did])) {
						count, size = count+1, size+int64(len(path)+len(model[did][path]))
						if name, _, _ := strings.Cut(path, "/"); !slices.Contains(want, name) {
							want, holders[name] = append(want, name), append(holders[name], did)
						}
					}
					if !maps.Equal(got, model[did]) || !slices.Equal(names, want) {
						t.Fatalf("%s has %v in %v, want %v in %v", did, got, names, model[did], want)
					}
				}
				for _, name := range collections {
					var got []string
					for after := ""; ; {
						heads, next, err := s.HeadsWith(name, after, 1)
						must(t, err)
						if got, after = append(got, dids(heads)...), next; next == "" {
							break
						}
					}
					if !slices.Equal(got, holders[name]) {
						t.Fatalf("%s is in %v, want %v", name, got, holders[name])
					}
				}
				if all, _ := s.Totals(); all.Copies != int64(len(model)) || all.Records != count || all.Bytes != size {
					t.Fatalf("the totals are %+v, want %d copies, %d records and %d bytes", all, len(model), count, size)
				}
			},
		})
	})
}

// fill sets every exported field to a value that is not zero.
func fill(v reflect.Value, n *int) {
	*n++
	switch v.Interface().(type) {
	case time.Time:
		v.Set(reflect.ValueOf(time.UnixMicro(int64(*n))))
	case commit.Key:
		keys := []string{"did:key:zQ3shokFTS3brHcDQrn82RUDfCZESWL1ZdCEJwekUDPQiYBme", "did:key:zDnaeTiq1PdzvZXUaMdezchcMJQpBdH2VN4pgrrEhMCCbmwSb"}
		key, _ := commit.ParseKey(keys[*n%2])
		v.Set(reflect.ValueOf(key))
	case mst.CID:
		v.Set(reflect.ValueOf(mst.Sum([]byte{byte(*n)})))
	case string:
		v.SetString(fmt.Sprint(*n))
	case bool:
		v.SetBool(true)
	case int, int64:
		v.SetInt(int64(*n))
	case byte, uint32, uint64, store.ArchivePriority:
		v.SetUint(uint64(*n))
	case []byte, []uint64:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		fill(v.Index(0), n)
	default:
		for i := range v.NumField() {
			if v.Field(i).CanSet() {
				fill(v.Field(i), n)
			}
		}
	}
}

func TestEveryFieldOfAHeadIsStored(t *testing.T) {
	s := open(t, vfs.NewMem())
	defer s.Close()
	var want store.Head
	fill(reflect.ValueOf(&want).Elem(), new(int))
	change(t, s, want.DID, func(_ *store.Batch, h *store.Head) error {
		*h = want
		return nil
	})
	if got, err := s.Head(want.DID); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v, %v\nwant %+v", got, err, want)
	}
}

func manyRecords(text string) map[string]string {
	records := map[string]string{}
	for i := range 6000 {
		records[fmt.Sprintf("a.b.c%d/%d", i%3, i)] = strings.Repeat(text, 1000)
	}
	return records
}

func TestAViewKeepsItsStateWhileALargeDownloadReplacesIt(t *testing.T) {
	s := open(t, vfs.NewMem())
	defer s.Close()
	old, next := manyRecords("o"), manyRecords("n")
	delete(next, "a.b.c0/0")
	install(t, s, "did:x:a", old)
	before, err := s.View("did:x:a")
	must(t, err)
	defer before.Close()
	install(t, s, "did:x:a", next)
	must(t, s.Compact(t.Context()))
	after, err := s.View("did:x:a")
	must(t, err)
	defer after.Close()
	if !maps.Equal(read(t, before), old) || !maps.Equal(read(t, after), next) {
		t.Error("a view shows a mix of two states")
	}
	if heads, _, err := s.HeadsWith("a.b.c2", "", 10); len(heads) != 1 || err != nil {
		t.Errorf("the collection is in %v, %v", dids(heads), err)
	}
}

func TestACrashDuringADownloadFreesItsSlotForGood(t *testing.T) {
	disk := vfs.NewCrashableMem()
	s := open(t, disk)
	defer s.Close()
	l := load(t, s, "did:x:a", manyRecords("lost"))
	crashed := open(t, disk.CrashClone(vfs.CrashCloneCfg{}))
	defer crashed.Close()
	must(t, l.Close())
	if keys := crashed.CountKeys('r') + crashed.CountKeys('c') + crashed.CountKeys('s'); keys != 0 {
		t.Errorf("%d keys of the download are left", keys)
	}
	install(t, crashed, "did:x:b", nil)
	if h, _ := crashed.Head("did:x:b"); h.Slot <= 1 {
		t.Errorf("slot %d was used again", h.Slot)
	}
}

func TestQueuesGiveTheirTasksInOrderOfDueTime(t *testing.T) {
	files := vfs.NewMem()
	s := open(t, files)
	queue := store.Queue{Lane: 7, Urgent: true}
	set := func(did string, due int64) {
		change(t, s, did, func(_ *store.Batch, h *store.Head) error {
			h.Job, h.Unarchived, h.ArchiveDue = store.Job{}, time.Time{}, time.Time{}
			if at := time.Unix(due, 0); due != 0 {
				h.Job, h.Unarchived, h.ArchiveDue = store.Job{Need: 1, Queue: queue, Due: at}, at, at
			}
			return nil
		})
	}
	want := func(order string) {
		t.Helper()
		jobs, err := s.Jobs(queue, 10)
		must(t, err)
		unarchived, err := s.Unarchived(10)
		must(t, err)
		for _, tasks := range [][]store.Task{jobs, unarchived} {
			got := ""
			for _, task := range tasks {
				got += task.DID
			}
			if got != order {
				t.Errorf("the queue is %q, want %q", got, order)
			}
		}
	}
	set("a", 30)
	set("b", 20)
	want("ba")
	set("c", 10)
	set("b", 40)
	want("cab")
	set("c", 0)
	must(t, s.Close())
	s = open(t, files)
	defer s.Close()
	if due, next := s.Queues(time.Unix(29, 0)); len(due) != 0 || next.Unix() != 30 {
		t.Errorf("at 29 the queues %v are due, and the next at %v", due, next)
	}
	want("ab")
	set("a", 0)
	set("b", 0)
	want("")
	set("d", 5)
	want("d")
}

func TestTheDivergenceLogIsCappedAndPaged(t *testing.T) {
	files := vfs.NewMem()
	for i := range 8 {
		s := open(t, files)
		did := fmt.Sprint("did:x:", i%2)
		change(t, s, did, func(b *store.Batch, _ *store.Head) error {
			b.Log(store.Divergence{DID: did})
			return nil
		})
		must(t, s.Close())
	}
	s := open(t, files)
	defer s.Close()
	for _, c := range []struct {
		did    string
		before uint64
		want   []uint64
	}{{"", 0, []uint64{8, 7, 6}}, {"", 6, []uint64{5, 4}}, {"did:x:0", 0, []uint64{7, 5}}, {"did:x:1", 8, []uint64{6, 4}}} {
		list, err := s.Divergences(c.did, c.before, 3)
		if err != nil || !slices.EqualFunc(list, c.want, func(d store.Divergence, id uint64) bool { return d.ID == id }) {
			t.Errorf("Divergences(%q, %d) = %+v, %v, want %v", c.did, c.before, list, err, c.want)
		}
	}
	if keys := s.CountKeys('e'); keys != 5 {
		t.Errorf("the index has %d entries, want 5", keys)
	}
}

func TestAStoreInUseOrOfANewerFormatIsRefusedAndUntouched(t *testing.T) {
	dir := t.TempDir()
	s, err := store.Open(dir, store.Options{})
	must(t, err)
	if _, err := store.Open(dir, store.Options{}); !errors.Is(err, store.ErrInUse) {
		t.Errorf("the second Open gave %v", err)
	}
	must(t, s.Close())

	must(t, os.WriteFile(filepath.Join(dir, "FORMAT"), []byte("3\n"), 0o600))
	listing := func() (text string) {
		entries, err := os.ReadDir(dir)
		must(t, err)
		for _, e := range entries {
			info, err := e.Info()
			must(t, err)
			text += fmt.Sprintln(e.Name(), info.Size(), info.ModTime())
		}
		return text
	}
	before := listing()
	if _, err := store.Open(dir, store.Options{}); err == nil || !strings.Contains(err.Error(), "format 3") {
		t.Errorf("Open gave %v", err)
	}
	if after := listing(); after != before {
		t.Errorf("the folder changed from\n%sto\n%s", before, after)
	}
}
