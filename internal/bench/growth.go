//go:build bench && linux

package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/starmirror/starmirror/internal/simnet"
)

const (
	maxGrowth = 1.5
	// defaultCache is the daemon's --cache-size.
	defaultCache = 256 * mib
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
	if c.fileCosts, err = b.fileJobs(ctx, r, false); err != nil {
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
