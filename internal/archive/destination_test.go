package archive_test

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/internal/archive"
	"github.com/starmirror/starmirror/internal/archive/s3test"
	"github.com/starmirror/starmirror/internal/config"
	"github.com/starmirror/starmirror/internal/shard"
	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/star"
)

const alice = "did:plc:ewvi7nxzyoun6zhxrhs64oiz"

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(data)
	return data
}

func writing(data []byte) func(io.Writer) error {
	return func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	}
}

func openBucket(tb testing.TB, s *s3test.Server, bucket, prefix string) archive.Destination {
	d, err := archive.OpenDestination(config.Config{S3Endpoint: s.URL, ArchiveURL: config.S3Location{Bucket: bucket, Prefix: prefix}})
	must(tb, err)
	return d
}

func startS3(tb testing.TB) *s3test.Server {
	for name, value := range s3test.Env() {
		tb.Setenv(name, value)
	}
	return s3test.Start(tb)
}

func fetch(t *testing.T, d archive.Destination, did string) []byte {
	t.Helper()
	body, _, err := d.Fetch(t.Context(), did)
	must(t, err)
	defer body.Close()
	data, err := io.ReadAll(body)
	must(t, err)
	return data
}

var destinationSuite = map[string]func(*testing.T, archive.Destination){
	"a missing pack": func(t *testing.T, d archive.Destination) {
		must(t, d.Delete(t.Context(), alice))
		must(t, d.Put(t.Context(), alice, archive.PutOptions{}, writing(noise(10))))
		must(t, d.Delete(t.Context(), alice))
		_, openErr := d.Open(t.Context(), alice)
		_, _, fetchErr := d.Fetch(t.Context(), alice)
		_, checkpointErr := d.Checkpoint(t.Context(), shard.Share{Count: 1})
		for _, err := range []error{openErr, fetchErr, checkpointErr} {
			if !errors.Is(err, fs.ErrNotExist) {
				t.Errorf("got %v", err)
			}
		}
	},
	"sizes and ranges": func(t *testing.T, d archive.Destination) {
		for _, size := range []int{0, 1, 256 << 10, 256<<10 + 1, 8 << 20, 9<<20 + 7} {
			want := noise(size)
			must(t, d.Put(t.Context(), alice, archive.PutOptions{}, writing(want)))
			o, err := d.Open(t.Context(), alice)
			must(t, err)
			if o.Size() != int64(size) || !bytes.Equal(fetch(t, d, alice), want) {
				t.Fatalf("%d bytes came back wrong, or as %d", size, o.Size())
			}
			for _, offset := range []int{size, max(size-5, 0), size / 2, 0} {
				got := make([]byte, 300_000)
				n, err := o.ReadAt(got, int64(offset))
				if rest := want[offset:min(offset+len(got), size)]; !bytes.Equal(got[:n], rest) || (n < len(got)) != errors.Is(err, io.EOF) {
					t.Fatalf("at %d of %d: %d bytes, %v", offset, size, n, err)
				}
			}
			must(t, o.Close())
		}
	},
	"a put is atomic": func(t *testing.T, d archive.Destination) {
		old, broken := noise(100), errors.New("broken")
		must(t, d.Put(t.Context(), alice, archive.PutOptions{}, writing(old)))
		for _, size := range []int{1000, 9 << 20} {
			err := d.Put(t.Context(), alice, archive.PutOptions{}, func(w io.Writer) error {
				must(t, writing(noise(size))(w))
				if !bytes.Equal(fetch(t, d, alice), old) {
					t.Error("a reader sees a put that has not ended")
				}
				return broken
			})
			if !errors.Is(err, broken) || !bytes.Equal(fetch(t, d, alice), old) {
				t.Fatalf("a failed put gave %v, or changed the pack", err)
			}
		}
	},
	"an object stays one version": func(t *testing.T, d archive.Destination) {
		old := noise(1 << 20)
		must(t, d.Put(t.Context(), alice, archive.PutOptions{}, writing(old)))
		first, err := d.Open(t.Context(), alice)
		must(t, err)
		defer first.Close()
		must(t, d.Put(t.Context(), alice, archive.PutOptions{}, writing(make([]byte, len(old)))))
		second, err := d.Open(t.Context(), alice)
		must(t, err)
		defer second.Close()
		if first.ETag() == second.ETag() || !strings.HasPrefix(first.ETag(), `"`) {
			t.Errorf("the ETags are %s and %s", first.ETag(), second.ETag())
		}
		got := make([]byte, 100)
		if _, err := first.ReadAt(got, 900_000); !errors.Is(err, archive.ErrChanged) && !bytes.Equal(got, old[900_000:900_100]) {
			t.Errorf("read the new version, with %v", err)
		}
	},
	"conditions": func(t *testing.T, d archive.Destination) {
		for _, size := range []int{10, 9 << 20} {
			put := func(opts archive.PutOptions, extra int, want error) {
				t.Helper()
				if err := d.Put(t.Context(), alice, opts, writing(noise(size+extra))); !errors.Is(err, want) {
					t.Fatalf("%d bytes with %+v: got %v, want %v", size, opts, err, want)
				}
			}
			put(archive.PutOptions{IfAbsent: true}, 0, nil)
			put(archive.PutOptions{IfAbsent: true}, 1, archive.ErrChanged)
			o, err := d.Open(t.Context(), alice)
			must(t, err)
			must(t, o.Close())
			put(archive.PutOptions{IfMatch: o.ETag()}, 2, nil)
			put(archive.PutOptions{IfMatch: o.ETag()}, 3, archive.ErrChanged)
			must(t, d.Delete(t.Context(), alice))
			put(archive.PutOptions{IfMatch: o.ETag()}, 4, archive.ErrChanged)
		}
	},
	"listings": func(t *testing.T, d archive.Destination) {
		// Only its pack can say whose a long name is.
		long := "did:web:" + strings.Repeat("A", 2040)
		var car, pack bytes.Buffer
		_, err := simnet.WriteRepoCAR(&car, 1, 0, simnet.StreamOrder)
		must(t, err)
		r, err := star.Open(&car, star.Options{})
		must(t, err)
		defer r.Close()
		header := r.Header()
		short := append([]byte{0x78, byte(len(header.Commit.DID))}, header.Commit.DID...)
		renamed, err := commit.Parse(bytes.Replace(header.Commit.Block, short, append([]byte{0x79, 8, 0}, long...), 1))
		must(t, err)
		header.Commit = &renamed
		must(t, star.NewPackWriter(&pack, header, star.Options{}).Close())

		want := []string{alice, long, "did:web:Example.com", "did:web:example.com", "did:web:localhost%3A80"}
		for _, did := range want {
			must(t, d.Put(t.Context(), did, archive.PutOptions{}, writing(pack.Bytes())))
		}
		share := shard.Share{Index: 2, Count: 12}
		must(t, d.PutCheckpoint(t.Context(), share, writing([]byte("lists"))))
		var got []string
		must(t, d.List(t.Context(), func(did string, _ time.Time) error {
			got = append(got, did)
			return nil
		}))
		shares, err := d.Checkpoints(t.Context())
		if slices.Sort(got); err != nil || !slices.Equal(got, want) || !slices.Equal(shares, []shard.Share{share}) {
			t.Errorf("listed %.40q and %v, with %v", got, shares, err)
		}
	},
}

func TestFolder(t *testing.T) {
	for name, test := range destinationSuite {
		t.Run(name, func(t *testing.T) {
			data := t.TempDir()
			d, err := archive.OpenDestination(config.Config{Data: data})
			must(t, err)
			test(t, d)
			if left, _ := os.ReadDir(filepath.Join(data, "archives", ".tmp")); len(left) > 0 {
				t.Errorf("left %v", left)
			}
		})
	}
}

func TestBucket(t *testing.T) {
	s := startS3(t)
	for name, test := range destinationSuite {
		t.Run(name, func(t *testing.T) { test(t, openBucket(t, s, s3test.Bucket, "a/"+name)) })
	}
	d := openBucket(t, s, s3test.Bucket, "")

	t.Run("the signer is kept", func(t *testing.T) {
		want, err := commit.ParseKey("did:key:zQ3shokFTS3brHcDQrn82RUDfCZESWL1ZdCEJwekUDPQiYBme")
		must(t, err)
		for _, size := range []int{10, 9 << 20} {
			must(t, d.Put(t.Context(), alice, archive.PutOptions{Signer: want}, writing(noise(size))))
			body, got, err := d.Fetch(t.Context(), alice)
			must(t, err)
			if body.Close(); got != want {
				t.Errorf("with %d bytes the signer is %q", size, got)
			}
		}
	})
	t.Run("small reads share requests", func(t *testing.T) {
		must(t, d.Put(t.Context(), alice, archive.PutOptions{}, writing(noise(7<<20))))
		before := s.Requests.Load()
		o, err := d.Open(t.Context(), alice)
		must(t, err)
		var got bytes.Buffer
		_, err = io.Copy(struct{ io.Writer }{&got}, io.NewSectionReader(o, 0, o.Size()))
		if n := s.Requests.Load() - before; err != nil || n > 5 || !bytes.Equal(got.Bytes(), noise(7<<20)) {
			t.Errorf("%d bytes took %d requests, with %v", got.Len(), n, err)
		}
	})
	t.Run("a hiccup is retried", func(t *testing.T) {
		s.Failures.Store(1)
		must(t, d.Put(t.Context(), alice, archive.PutOptions{}, writing(noise(5))))
		if s.Failures.Load() != 0 || !bytes.Equal(fetch(t, d, alice), noise(5)) {
			t.Error("the put met no failure, or stored other bytes")
		}
	})
	t.Run("a missing bucket is no missing pack", func(t *testing.T) {
		gone := openBucket(t, s, "absent", "")
		_, openErr := gone.Open(t.Context(), alice)
		_, listErr := gone.Checkpoints(t.Context())
		for _, err := range []error{openErr, listErr, gone.Delete(t.Context(), alice)} {
			if err == nil || errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), "s3://absent") {
				t.Errorf("got %v", err)
			}
		}
	})
	t.Run("credentials from the shared file", func(t *testing.T) {
		t.Setenv("AWS_ACCESS_KEY_ID", "")
		t.Setenv("AWS_SECRET_ACCESS_KEY", "")
		t.Setenv("AWS_REGION", "")
		t.Setenv("AWS_PROFILE", "")
		file := filepath.Join(t.TempDir(), "credentials")
		t.Setenv("AWS_SHARED_CREDENTIALS_FILE", file)
		for secret, works := range map[string]bool{"wrong": false, s3test.SecretKey: true} {
			must(t, os.WriteFile(file, []byte("[default]\naws_access_key_id="+s3test.AccessKey+"\naws_secret_access_key="+secret+"\n"), 0o600))
			err := openBucket(t, s, s3test.Bucket, "").Put(t.Context(), alice, archive.PutOptions{}, writing(noise(5)))
			if works != (err == nil) || !works && !strings.Contains(err.Error(), "AWS_*") {
				t.Errorf("with the secret %q: %v", secret, err)
			}
		}
	})
}
