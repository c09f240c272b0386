//go:build bench && linux

package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/starmirror/starmirror/internal/simnet"
)

const (
	servedRepos  = 10
	servedAtOnce = 4
)

// A download is a URL whose CAR indigo has checked, and the size of that CAR.
type download struct {
	url  string
	size int64
}

func checkDownload(ctx context.Context, url string, a *simnet.Account) (download, error) {
	d := download{url: url}
	err := get(ctx, url, func(r io.Reader) error {
		car, err := io.ReadAll(r)
		if d.size = int64(len(car)); err != nil {
			return err
		}
		return a.Compare(bytes.NewReader(car))
	})
	return d, err
}

func (d download) repeat(ctx context.Context) error {
	return get(ctx, d.url, func(r io.Reader) error {
		size, err := io.Copy(io.Discard, r)
		if err == nil && size != d.size {
			err = fmt.Errorf("%s gave %d bytes, and %d before", d.url, size, d.size)
		}
		return err
	})
}

// downloadFor goes round the downloads with a few clients, and returns how many they made.
func downloadFor(ctx context.Context, downloads []download, span time.Duration) (int, error) {
	var count atomic.Int64
	var clients errgroup.Group
	start := time.Now()
	for range servedAtOnce {
		clients.Go(func() (err error) {
			for err == nil && time.Since(start) < span {
				err = downloads[int(count.Add(1))%len(downloads)].repeat(ctx)
			}
			return err
		})
	}
	err := clients.Wait()
	return int(count.Load()), err
}

type serving struct {
	cost
	repos int
}

func (s serving) rate() float64 { return float64(s.repos) / s.Wall.Seconds() }

func (s serving) String() string {
	return fmt.Sprintf("%.0f a second, %s of CPU each", s.rate(), each(s.CPU, s.repos))
}

// serve warms a server up, and then measures it.
func serve(ctx context.Context, s *server, downloads []download) (result serving, err error) {
	if _, err := downloadFor(ctx, downloads, 2*time.Second); err != nil {
		return result, err
	}
	result.cost, err = s.phase(ctx, func() (err error) {
		result.repos, err = downloadFor(ctx, downloads, 5*time.Second)
		return err
	})
	return result, err
}

func (b *bench) getRepo(ctx context.Context) error {
	net, err := startNetwork()
	if err != nil {
		return err
	}
	defer net.Close()
	accounts := net.NewAccounts(servedRepos, simnet.AccountConfig{Records: repoRecords})
	ours, err := b.serveFromDaemon(ctx, net)
	if err != nil {
		return err
	}
	job := "`getRepo` as CAR, " + comma(repoRecords) + " records"
	theirs, err := b.serveFromPDS(ctx, accounts)
	if err != nil {
		b.table.add(row{job: job, ours: ours.String()})
		return err
	}
	r := ours.rate() / theirs.rate()
	b.table.add(row{job, ours.String(), "reference PDS " + theirs.String(), times(r), "5× the repos a second", verdict(r >= 5)})
	return nil
}

// serveFromDaemon serves from compacted tables, as most of a large store is.
func (b *bench) serveFromDaemon(ctx context.Context, net *simnet.Network) (result serving, err error) {
	data := filepath.Join(b.dir, "served")
	defer os.RemoveAll(data)
	d, err := b.startDaemon(ctx, net, data)
	if err != nil {
		return result, err
	}
	defer d.kill()
	if err := errors.Join(d.awaitCopies(ctx, servedRepos, 0), d.stop()); err != nil {
		return result, err
	}
	if _, err := b.runJob(ctx, "compact", filepath.Join(data, "store")); err != nil {
		return result, err
	}
	if d, err = b.startDaemon(ctx, net, data); err != nil {
		return result, err
	}
	defer d.kill()
	downloads := make([]download, servedRepos)
	for i, a := range net.Accounts() {
		if downloads[i], err = checkDownload(ctx, syncURL(d.url, "getRepo", a.DID()), a); err != nil {
			return result, err
		}
	}
	defer d.profile(ctx, "getrepo")()
	return serve(ctx, d.server, downloads)
}

func (b *bench) serveFromPDS(ctx context.Context, accounts []*simnet.Account) (result serving, err error) {
	node, ready := filepath.Join(b.pdsDir, "node_modules", ".bin", "node"), filepath.Join(b.dir, "pds.json")
	if _, err := os.Stat(node); err != nil {
		return result, skip("the reference PDS is not installed; see -pds")
	}
	cmd := command(ctx, node, filepath.Join(b.pdsDir, "network.mjs"), "--network", ready)
	cmd.Env = append(cmd.Env, "TMPDIR="+b.dir, "NODE_ENV=production")
	s, err := startServer(cmd, b.dir)
	if err != nil {
		return result, err
	}
	defer os.Remove(ready)
	defer s.kill()
	var network struct{ PDS string }
	err = s.await(ctx, func() error {
		text, err := os.ReadFile(ready)
		return errors.Join(err, json.Unmarshal(text, &network))
	})
	if err != nil {
		return result, err
	}
	downloads := make([]download, len(accounts))
	for i, a := range accounts {
		did, err := importRepo(ctx, network.PDS, i, a.CAR())
		if err != nil {
			return result, err
		}
		if downloads[i], err = checkDownload(ctx, syncURL(network.PDS, "getRepo", did), a); err != nil {
			return result, err
		}
	}
	return serve(ctx, s, downloads)
}

// importRepo gives a new account of the PDS the very blocks of a CAR, and returns its DID.
func importRepo(ctx context.Context, pds string, number int, car []byte) (string, error) {
	var session struct{ DID, AccessJwt string }
	account := fmt.Sprintf(`{"handle":"bench%d.test","email":"bench%[1]d@mail.test","password":%q}`, number, rand.Text())
	err := post(ctx, pds+"/xrpc/com.atproto.server.createAccount", "", "application/json", strings.NewReader(account), into(&session))
	if err != nil {
		return "", err
	}
	return session.DID, post(ctx, pds+"/xrpc/com.atproto.repo.importRepo", session.AccessJwt, "application/vnd.ipld.car", bytes.NewReader(car), discard)
}
