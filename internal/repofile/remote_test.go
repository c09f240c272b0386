package repofile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

// serve calls handle with the number of each request, from 1.
func serve(t *testing.T, handle func(n int64, w http.ResponseWriter, r *http.Request)) (*remote, *atomic.Int64) {
	var count atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { handle(count.Add(1), w, r) }))
	t.Cleanup(server.Close)
	r := newRemote(t.Context(), server.URL, "test")
	t.Cleanup(r.close)
	return r, &count
}

func send(w http.ResponseWriter, r *http.Request, data []byte) {
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(data))
}

func mustBeRandom(t *testing.T, r *remote) {
	t.Helper()
	if at, err := r.random(); at == nil || err != nil {
		t.Fatalf("no random access: %v", err)
	}
}

func TestRangesGiveTheFilesBytes(t *testing.T) {
	data := noise(1 << 20)
	r, _ := serve(t, func(_ int64, w http.ResponseWriter, r *http.Request) { send(w, r, data) })
	mustBeRandom(t, r)
	random := rand.New(rand.NewPCG(1, 1))
	for range 200 {
		offset, size := random.Int64N(int64(len(data))+100), 1+random.IntN(200_000)
		got, want := make([]byte, size), make([]byte, size)
		n, err := r.ReadAt(got, offset)
		wantN, wantErr := bytes.NewReader(data).ReadAt(want, offset)
		if n != wantN || !errors.Is(err, wantErr) || !bytes.Equal(got, want) {
			t.Fatalf("%d bytes at %d: got %d, %v; want %d, %v", size, offset, n, err, wantN, wantErr)
		}
	}
}

func TestAScanTakesFewRequests(t *testing.T) {
	data := noise(4 << 20)
	r, requests := serve(t, func(_ int64, w http.ResponseWriter, r *http.Request) { send(w, r, data) })
	mustBeRandom(t, r)
	p := make([]byte, 4<<10)
	for at := 0; at < len(data); at += len(p) {
		if _, err := r.ReadAt(p, int64(at)); err != nil || !bytes.Equal(p, data[at:at+len(p)]) {
			t.Fatalf("at %d: %v", at, err)
		}
	}
	if requests.Load() > 40 {
		t.Errorf("%d requests for 1,024 adjacent reads", requests.Load())
	}
}

func TestAReplacedFileIsNoticed(t *testing.T) {
	data := noise(1 << 20)
	for name, handle := range map[string]func(int64, http.ResponseWriter, *http.Request){
		"ETag": func(n int64, w http.ResponseWriter, r *http.Request) {
			w.Header().Set("ETag", fmt.Sprintf(`"%d"`, n/3))
			send(w, r, data)
		},
		"weak ETag": func(n int64, w http.ResponseWriter, r *http.Request) {
			w.Header().Set("ETag", fmt.Sprintf(`W/"%d"`, n/3))
			send(w, r, data)
		},
		"date": func(n int64, w http.ResponseWriter, r *http.Request) {
			http.ServeContent(w, r, "", time.Unix(1e9+n/3, 0), bytes.NewReader(data))
		},
		"size": func(n int64, w http.ResponseWriter, r *http.Request) { send(w, r, data[n/3:]) },
	} {
		t.Run(name, func(t *testing.T) {
			r, _ := serve(t, handle)
			mustBeRandom(t, r)
			if _, err := r.ReadAt(make([]byte, 10), 1000); err != nil {
				t.Errorf("before the change: %v", err)
			}
			if _, err := r.ReadAt(make([]byte, 10), 0); !errors.Is(err, errChanged) {
				t.Errorf("after the change: %v", err)
			}
		})
	}
}

func TestWhatIsNoPackIsStreamed(t *testing.T) {
	for name, c := range map[string]struct {
		size     int
		spoil    func(http.Header)
		requests int64
	}{
		"ranges":         {1 << 20, func(http.Header) {}, 3},
		"small":          {1000, func(http.Header) {}, 1},
		"empty":          {0, func(http.Header) {}, 2},
		"ranges ignored": {1 << 20, func(h http.Header) { h.Del("Range") }, 1},
		"range refused":  {1 << 20, func(h http.Header) { h.Set("Range", strings.Replace(h.Get("Range"), "=-", "=x", 1)) }, 2},
	} {
		t.Run(name, func(t *testing.T) {
			data := noise(c.size)
			src, requests := serve(t, func(_ int64, w http.ResponseWriter, r *http.Request) {
				c.spoil(r.Header)
				send(w, r, data)
			})
			f := &File{src: src}
			if pack, err := f.Pack(); pack != nil || err != nil {
				t.Fatalf("Pack: %v, %v", pack, err)
			}
			r, err := f.stream()
			if err != nil {
				t.Fatal(err)
			}
			if got, err := io.ReadAll(r); err != nil || !bytes.Equal(got, data) || requests.Load() > c.requests {
				t.Errorf("%d bytes in %d requests, %v", len(got), requests.Load(), err)
			}
		})
	}
}

func TestAFailedRangeIsAnError(t *testing.T) {
	data := noise(1 << 20)
	promise := func(w http.ResponseWriter, contentRange string) {
		w.Header().Set("Content-Range", contentRange)
		w.WriteHeader(http.StatusPartialContent)
		w.(http.Flusher).Flush()
	}
	for cause, handle := range map[string]http.HandlerFunc{
		"503":          func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) },
		"did not send": func(w http.ResponseWriter, _ *http.Request) { promise(w, "bytes 5-14/1048576") },
		"cut off":      func(w http.ResponseWriter, _ *http.Request) { promise(w, "bytes 0-9/1048576") },
		"sent nothing": func(w http.ResponseWriter, r *http.Request) {
			promise(w, "bytes 0-9/1048576")
			<-r.Context().Done()
		},
	} {
		r, _ := serve(t, func(n int64, w http.ResponseWriter, r *http.Request) {
			if n == 1 {
				send(w, r, data)
			} else {
				handle(w, r)
			}
		})
		mustBeRandom(t, r)
		if cause == "sent nothing" {
			r.stall = 50 * time.Millisecond
		}
		if _, err := r.ReadAt(make([]byte, 10), 0); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}
