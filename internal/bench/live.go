//go:build bench && linux

package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/starmirror/starmirror/internal/simnet"
)

const (
	liveRepos   = 100
	repoRecords = 2000
	liveRecords = liveRepos * repoRecords
	// laterRepos are backfilled by a process that has warmed up, and bring its store to compactions.
	laterRepos = 400
	// liveCommits is enough to fill the store's write buffer, so that a flush is counted.
	liveCommits = 40_000
	// busyRate is the highest sustained rate of the real firehose, and usualRate its usual one.
	busyRate  = 2000
	usualRate = 500
)

// liveNetwork returns the data that the daemon, indigo and tap all get.
func (b *bench) liveNetwork() (*simnet.Network, []simnet.Event, error) {
	net, err := startNetwork()
	if err != nil {
		return nil, nil, err
	}
	accounts := net.NewAccounts(liveRepos, simnet.AccountConfig{Records: repoRecords})
	return net, net.Prepare(accounts, liveCommits/b.shrink), nil
}

func (b *bench) laterAccounts(net *simnet.Network) []*simnet.Account {
	return net.NewAccounts(laterRepos/b.shrink, simnet.AccountConfig{Records: repoRecords})
}

// backfills has the cost of the first repos, from the start of the process, and of the later ones.
type backfills struct{ first, later cost }

func (b *bench) laterRecords() int { return laterRepos / b.shrink * repoRecords }

// backfillLater tells a running daemon of more repos.
func (b *bench) backfillLater(ctx context.Context, d *daemon, name string) (cost, error) {
	accounts := b.laterAccounts(d.net)
	before, err := d.status(ctx)
	if err != nil {
		return cost{}, err
	}
	stop := d.profile(ctx, name)
	c, err := d.phase(ctx, func() error {
		for _, a := range accounts {
			a.Identity().Emit()
		}
		return d.awaitCopies(ctx, len(d.net.Accounts()), before.Queues.Archives)
	})
	if stop(); err != nil {
		return c, err
	}
	return c, compareRepos(ctx, d.url, accounts)
}

type liveCosts struct {
	backfill, bareBackfill backfills
	commits                cost
	commitCount            int
	// paced has the cost of pacedSeconds at each rate.
	paced  map[int]cost
	indigo time.Duration

	compaction                    cost
	carSize, storeSize, packsSize int64
	storedRecords                 int
}

const pacedSeconds = 4

func (b *bench) liveCosts(ctx context.Context) (*liveCosts, error) {
	if b.liveRun != nil {
		return b.liveRun, nil
	}
	net, events, err := b.liveNetwork()
	if err != nil {
		return nil, err
	}
	defer net.Close()
	c := &liveCosts{commitCount: len(events), paced: map[int]cost{}}
	if c.bareBackfill, err = b.bareBackfill(ctx); err != nil {
		return nil, err
	}
	data := filepath.Join(b.dir, "live")
	defer os.RemoveAll(data)
	if err := b.runLive(ctx, c, net, events, data); err != nil {
		return nil, err
	}
	if err := b.weighStore(ctx, c, net, data); err != nil {
		return nil, err
	}
	b.liveRun = c
	return c, nil
}

// bareBackfill writes no archives, as tap has no such job.
func (b *bench) bareBackfill(ctx context.Context) (c backfills, err error) {
	net, err := startNetwork()
	if err != nil {
		return c, err
	}
	defer net.Close()
	accounts := net.NewAccounts(liveRepos, simnet.AccountConfig{Records: repoRecords})
	data := filepath.Join(b.dir, "bare")
	defer os.RemoveAll(data)
	d, err := b.startDaemon(ctx, net, data, "--archive-interval", "0")
	if err != nil {
		return c, err
	}
	defer d.kill()
	if c.first, err = d.backfill(ctx, "bare-backfill"); err != nil {
		return c, err
	}
	if c.later, err = b.backfillLater(ctx, d, "bare-later"); err != nil {
		return c, err
	}
	return c, compareRepos(ctx, d.url, accounts)
}

func (b *bench) runLive(ctx context.Context, c *liveCosts, net *simnet.Network, events []simnet.Event, data string) error {
	d, err := b.startDaemon(ctx, net, data)
	if err != nil {
		return err
	}
	defer d.kill()
	if c.backfill.first, err = d.backfill(ctx, "backfill"); err != nil {
		return err
	}
	if c.packsSize, err = folderSize(filepath.Join(data, "archives")); err != nil {
		return err
	}
	for turn := range turns {
		ours, err := d.follow(ctx, fmt.Sprint("commits.", turn), shareOf(events, turn), 0)
		if err != nil {
			return err
		}
		theirs, err := b.indigoCommitCPU(ctx, net.Accounts(), shareOf(events, turn))
		if err != nil {
			return err
		}
		c.commits.add(ours)
		c.indigo += theirs
	}
	for _, rate := range []int{busyRate, usualRate} {
		events := net.Prepare(net.Accounts(), rate*pacedSeconds)
		if c.paced[rate], err = d.follow(ctx, fmt.Sprint("paced-", rate), events, float64(rate)); err != nil {
			return err
		}
	}
	if err := compareRepos(ctx, d.url, net.Accounts()); err != nil {
		return err
	}
	if c.backfill.later, err = b.backfillLater(ctx, d, "later"); err != nil {
		return err
	}
	return d.stop()
}

// weighStore compacts the store of a stopped daemon, and checks that it still has every repo.
func (b *bench) weighStore(ctx context.Context, c *liveCosts, net *simnet.Network, data string) error {
	dir := filepath.Join(data, "store")
	o, err := b.runJob(ctx, "compact", dir)
	if err != nil {
		return err
	}
	c.compaction = o.Cost
	if c.storeSize, err = folderSize(dir); err != nil {
		return err
	}
	for _, a := range net.Accounts() {
		c.carSize += int64(len(a.CAR()))
		c.storedRecords += a.State().Records
	}
	d, err := b.startDaemon(ctx, net, data)
	if err != nil {
		return err
	}
	defer d.kill()
	return compareRepos(ctx, d.url, net.Accounts())
}

func (b *bench) live(ctx context.Context) error {
	c, err := b.liveCosts(ctx)
	if err != nil {
		return err
	}
	b.table.add(cheaper("Live commit, socket to store, catching up", c.commits.CPU, c.indigo, c.commitCount, "indigo's checks", 3))
	for _, rate := range []int{busyRate, usualRate} {
		perCommit := c.paced[rate].CPU / time.Duration(rate*pacedSeconds)
		b.table.add(row{job: "the same, arriving at " + comma(rate) + " a second", ours: each(perCommit, 1),
			ratio: times(ratio(c.indigo/time.Duration(c.commitCount), perCommit))})
	}
	backfill := func(job string, with, without cost, records int) {
		b.table.add(row{job: job, ours: each(with.CPU, records) + "; " + each(without.CPU, records) + " with archives off"})
	}
	backfill("Backfill from a cold start, a record", c.backfill.first, c.bareBackfill.first, liveRecords)
	backfill("Backfill after that, a record", c.backfill.later, c.bareBackfill.later, b.laterRecords())
	share, records := ratio(c.storeSize, c.carSize), int64(c.storedRecords)
	b.table.add(row{
		job: "Store on disk, compacted, a record", ours: fmt.Sprint(c.storeSize/records, " B"), baseline: fmt.Sprint("CAR ", c.carSize/records, " B"),
		ratio: fmt.Sprintf("%.1f%%", 100*share), target: "at most 30%", verdict: verdict(share <= 0.3),
	})
	b.table.add(row{job: "that compaction, a record", ours: each(c.compaction.CPU, c.storedRecords)})
	b.table.add(row{job: "Archives on disk, a record", ours: fmt.Sprint(c.packsSize/liveRecords, " B")})
	return nil
}
