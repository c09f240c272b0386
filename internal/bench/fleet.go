//go:build bench && linux

package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/starmirror/starmirror/internal/simnet"
)

const (
	fewRepos         = 20_000
	smallRepoRecords = 10
)

// A fleet is a daemon with many small repos, and what it has cost so far.
type fleet struct {
	*daemon
	net    *simnet.Network
	data   string
	events []simnet.Event

	repos             int
	backfill, commits cost
	slowestStart      time.Duration
	lookups           int
	storeSize         int64
}

func (f *fleet) perCommit() time.Duration { return f.commits.CPU / time.Duration(len(f.events)) }

func (f *fleet) peak() int64 { return max(f.backfill.Peak, f.commits.Peak) }

func (b *bench) growRepos(ctx context.Context) error {
	repos := fewRepos / b.shrink
	few, many := &fleet{repos: repos}, &fleet{repos: 10 * repos}
	defer few.close()
	defer many.close()
	if err := b.startFleet(ctx, many, 10*repos); err != nil {
		return err
	}
	if err := b.startFleet(ctx, few, 2*repos); err != nil {
		return err
	}
	for turn := range turns {
		for _, f := range []*fleet{few, many} {
			c, err := f.follow(ctx, fmt.Sprint("commits-repos-", f.repos, ".", turn), shareOf(f.events, turn), 0)
			if err != nil {
				return err
			}
			f.commits.add(c)
		}
	}
	if err := errors.Join(b.finishFleet(ctx, few), b.finishFleet(ctx, many)); err != nil {
		return err
	}
	add := func(job string, show func(*fleet) string, r row) {
		r.job, r.ours, r.baseline = job+", "+comma(many.repos)+" repos", show(many), "at a tenth: "+show(few)
		b.table.add(r)
	}
	growth := ratio(many.perCommit(), few.perCommit())
	add("CPU a commit", func(f *fleet) string { return each(f.perCommit(), 1) },
		row{ratio: times(growth), target: "at most 1.5×", verdict: verdict(growth <= maxGrowth)})
	add("Peak memory", func(f *fleet) string { return mebibytes(f.peak()) },
		row{target: "under 1,024 MiB", verdict: verdict(many.peak() < 1024*mib)})
	add("Start", func(f *fleet) string { return each(f.slowestStart, 1) },
		row{target: "under 2 s", verdict: verdict(many.slowestStart < 2*time.Second)})
	add("DID look-ups after a restart", func(f *fleet) string { return comma(f.lookups) },
		row{target: "none", verdict: verdict(many.lookups == 0)})
	add(fmt.Sprint("Backfill, a repo of ", smallRepoRecords, " records"), func(f *fleet) string {
		return fmt.Sprintf("%s CPU, %s wall, %s B of store", each(f.backfill.CPU, f.repos), each(f.backfill.Wall, f.repos), comma(f.storeSize/int64(f.repos)))
	}, row{})
	return nil
}

// startFleet backfills the repos, prepares commits that go round all of them, and restarts.
func (b *bench) startFleet(ctx context.Context, f *fleet, commits int) (err error) {
	if f.net, err = startNetwork(); err != nil {
		return err
	}
	accounts := f.net.NewAccounts(f.repos, simnet.AccountConfig{Records: smallRepoRecords})
	f.data = filepath.Join(b.dir, fmt.Sprint("fleet-", f.repos))
	if f.backfill, err = b.fill(ctx, f.net, f.data, fmt.Sprint("backfill-repos-", f.repos)); err != nil {
		return err
	}
	f.events, f.lookups = f.net.Prepare(accounts, commits), -f.net.Requests(simnet.ResolveDID, "")
	if f.daemon, err = b.startDaemon(ctx, f.net, f.data); err != nil {
		return err
	}
	return f.settle(ctx)
}

// finishFleet starts once more after a kill, and checks the repos.
func (b *bench) finishFleet(ctx context.Context, f *fleet) error {
	f.kill()
	again, err := b.startDaemon(ctx, f.net, f.data)
	if err != nil {
		return err
	}
	defer again.kill()
	if err := errors.Join(compareRepos(ctx, again.url, f.net.Accounts()), again.settle(ctx), again.stop()); err != nil {
		return err
	}
	f.slowestStart = max(f.startup, again.startup)
	f.lookups += f.net.Requests(simnet.ResolveDID, "")
	f.storeSize, err = folderSize(filepath.Join(f.data, "store"))
	return err
}

func (f *fleet) close() {
	if f.daemon != nil {
		f.kill()
	}
	if f.net != nil {
		f.net.Close()
	}
	_ = os.RemoveAll(f.data) // the run's folder goes in the end anyway
}
