//go:build bench && linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/starmirror/starmirror/internal/simnet"
)

const (
	maxGrowth = 1.5
	// defaultCache is the daemon's --cache-size.
	defaultCache = 256 * mib

	fewRepos         = 20_000
	smallRepoRecords = 10
)

type repoCosts struct {
	fileCosts
	backfill, getRepo cost
}

func (b *bench) growRecords(ctx context.Context) error {
	records := largeRecords / b.shrink
	small, err := b.oneRepo(ctx, records)
	if err != nil {
		return err
	}
	large, err := b.oneRepo(ctx, 10*records)
	if err != nil {
		return err
	}
	compare := func(job string, small, large cost, cache int64) {
		show := func(c cost, records int) string {
			return fmt.Sprintf("%s CPU, %s wall, %s", each(c.CPU, records), each(c.Wall, records), mebibytes(c.Peak))
		}
		cpu, wall, memory := ratio(large.CPU, 10*small.CPU), ratio(large.Wall, 10*small.Wall), 256*mib+cache
		b.table.add(row{
			job:  fmt.Sprintf("%s, a record of %s", job, comma(10*records)),
			ours: show(large, 10*records), baseline: "at a tenth: " + show(small, records), ratio: times(cpu) + " CPU, " + times(wall) + " wall",
			target: "at most 1.5×, under " + mebibytes(memory), verdict: verdict(max(cpu, wall) <= maxGrowth && max(small.Peak, large.Peak) < memory),
		})
	}
	compare("`verify`", small.verify, large.verify, 0)
	compare("`convert` from CAR", small.fromCAR, large.fromCAR, 0)
	compare("`convert` to CAR", small.toCAR, large.toCAR, 0)
	compare("Backfill", small.backfill, large.backfill, defaultCache)
	compare("`getRepo`", small.getRepo, large.getRepo, defaultCache)
	return nil
}

func (b *bench) oneRepo(ctx context.Context, records int) (c repoCosts, err error) {
	r, err := b.writeLargeRepo(records)
	if err != nil {
		return c, err
	}
	defer os.Remove(r.path)
	if c.fileCosts, err = b.fileJobs(ctx, r); err != nil {
		return c, err
	}
	net, err := startNetwork()
	if err != nil {
		return c, err
	}
	defer net.Close()
	if _, err := net.ServeFile(r.path, seed); err != nil {
		return c, err
	}
	data := filepath.Join(b.dir, "large")
	defer os.RemoveAll(data)
	if c.backfill, err = b.fill(ctx, net, data, fmt.Sprint("backfill-records-", records)); err != nil {
		return c, err
	}
	// A new process has a cold cache, and a peak of its own.
	d, err := b.startDaemon(ctx, net, data)
	if err != nil {
		return c, err
	}
	defer d.kill()
	defer d.profile(ctx, fmt.Sprint("getrepo-records-", records))()
	c.getRepo, err = d.phase(ctx, func() error {
		return get(ctx, syncURL(d.url, "getRepo", r.DID), func(car io.Reader) error { return r.expect(r.sum(car)) })
	})
	return c, err
}

// fill runs a daemon for as long as the backfill takes.
func (b *bench) fill(ctx context.Context, net *simnet.Network, data, name string) (cost, error) {
	d, err := b.startDaemon(ctx, net, data)
	if err != nil {
		return cost{}, err
	}
	defer d.kill()
	c, err := d.backfill(ctx, name)
	if err != nil {
		return c, err
	}
	return c, d.stop()
}

type fleetCosts struct {
	repos, commitCount int
	backfill, commits  cost
	startup            time.Duration
	lookups            int
	storeSize          int64
}

func (c *fleetCosts) perCommit() time.Duration { return c.commits.CPU / time.Duration(c.commitCount) }

func (c *fleetCosts) peak() int64 { return max(c.backfill.Peak, c.commits.Peak) }

func (b *bench) growRepos(ctx context.Context) error {
	repos := fewRepos / b.shrink
	few, err := b.fleet(ctx, repos, 2*repos)
	if err != nil {
		return err
	}
	many, err := b.fleet(ctx, 10*repos, 10*repos)
	if err != nil {
		return err
	}
	add := func(job string, show func(*fleetCosts) string, r row) {
		r.job, r.ours, r.baseline = job+", "+comma(many.repos)+" repos", show(many), "at a tenth: "+show(few)
		b.table.add(r)
	}
	growth := ratio(many.perCommit(), few.perCommit())
	add("CPU a commit", func(c *fleetCosts) string { return each(c.perCommit(), 1) },
		row{ratio: times(growth), target: "at most 1.5×", verdict: verdict(growth <= maxGrowth)})
	add("Peak memory", func(c *fleetCosts) string { return mebibytes(c.peak()) },
		row{target: "under 1,024 MiB", verdict: verdict(many.peak() < 1024*mib)})
	add("Start", func(c *fleetCosts) string { return each(c.startup, 1) },
		row{target: "under 2 s", verdict: verdict(many.startup < 2*time.Second)})
	add("DID look-ups after a restart", func(c *fleetCosts) string { return comma(c.lookups) },
		row{target: "none", verdict: verdict(many.lookups == 0)})
	add(fmt.Sprint("Backfill, a repo of ", smallRepoRecords, " records"), func(c *fleetCosts) string {
		return fmt.Sprintf("%s CPU, %s wall, %s B of store", each(c.backfill.CPU, c.repos), each(c.backfill.Wall, c.repos), comma(c.storeSize/int64(c.repos)))
	}, row{})
	return nil
}

// fleet backfills small repos, restarts, sends commits that go round all of them, and starts once more after a kill.
func (b *bench) fleet(ctx context.Context, repos, commits int) (*fleetCosts, error) {
	net, err := startNetwork()
	if err != nil {
		return nil, err
	}
	defer net.Close()
	accounts := net.NewAccounts(repos, simnet.AccountConfig{Records: smallRepoRecords})
	c, data := &fleetCosts{repos: repos, commitCount: commits}, filepath.Join(b.dir, "fleet")
	defer os.RemoveAll(data)
	if c.backfill, err = b.fill(ctx, net, data, fmt.Sprint("backfill-repos-", repos)); err != nil {
		return nil, err
	}
	events, lookups := net.Prepare(accounts, commits), net.Requests(simnet.ResolveDID, "")
	d, err := b.startDaemon(ctx, net, data)
	if err != nil {
		return nil, err
	}
	defer d.kill()
	if err := d.settle(ctx); err != nil {
		return nil, err
	}
	if c.commits, err = d.follow(ctx, fmt.Sprint("commits-repos-", repos), events, 0); err != nil {
		return nil, err
	}
	d.kill()
	again, err := b.startDaemon(ctx, net, data)
	if err != nil {
		return nil, err
	}
	defer again.kill()
	if err := errors.Join(compareRepos(ctx, again.url, accounts), again.settle(ctx), again.stop()); err != nil {
		return nil, err
	}
	c.startup, c.lookups = max(d.startup, again.startup), net.Requests(simnet.ResolveDID, "")-lookups
	c.storeSize, err = folderSize(filepath.Join(data, "store"))
	return c, err
}
