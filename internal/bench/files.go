//go:build bench && linux

package main

import (
	"bufio"
	"cmp"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"

	"github.com/starmirror/starmirror/internal/simnet"
)

const (
	seed         = 1
	largeRecords = 1_000_000
)

// A largeRepo is a generated CAR whose blocks are in no useful order.
type largeRepo struct {
	simnet.RepoInfo
	path    string
	records int

	seed   maphash.Seed
	blocks uint64 // the sum of its sections' hashes
}

func (b *bench) writeLargeRepo(records int) (*largeRepo, error) {
	defer debug.FreeOSMemory()
	r := &largeRepo{path: filepath.Join(b.dir, fmt.Sprint(records, ".car")), records: records, seed: maphash.MakeSeed()}
	file, err := os.Create(r.path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	if r.RepoInfo, err = simnet.WriteRepoCAR(file, seed, records, simnet.Shuffled); err != nil {
		return nil, err
	}
	// Writing it back later would slow the first job's disk.
	if err := file.Sync(); err != nil {
		return nil, err
	}
	r.blocks, err = r.sumFile(r.path)
	return r, err
}

// sum is the same for two CARs with the same header and blocks, in any order.
func (r *largeRepo) sum(car io.Reader) (sum uint64, err error) {
	in := bufio.NewReaderSize(car, mib)
	for {
		size, err := binary.ReadUvarint(in)
		if errors.Is(err, io.EOF) {
			return sum, nil
		} else if err != nil {
			return 0, err
		}
		section, err := in.Peek(int(min(size, mib+1)))
		if err != nil {
			return 0, fmt.Errorf("reading a section of the CAR: %w", err)
		}
		sum += maphash.Bytes(r.seed, section)
		_, _ = in.Discard(len(section)) // they are buffered
	}
}

func (r *largeRepo) sumFile(path string) (uint64, error) {
	file, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	return r.sum(file)
}

func (r *largeRepo) expect(sum uint64, err error) error {
	if err == nil && sum != r.blocks {
		return errors.New("the CAR that came back does not have the blocks of the generated one")
	}
	return err
}

type fileCosts struct{ fromCAR, verify, toCAR, sha256, indigo cost }

// The jobs take turns in rounds, as a shared machine changes speed within seconds.
const (
	fileRounds   = 5
	growthRounds = 3
)

// medians returns each job's run with the median CPU, and its highest peak.
func medians(rounds []fileCosts) fileCosts {
	median := func(job func(fileCosts) cost) cost {
		var runs []cost
		var peak int64
		for _, round := range rounds {
			runs, peak = append(runs, job(round)), max(peak, job(round).Peak)
		}
		slices.SortFunc(runs, func(a, b cost) int { return cmp.Compare(a.CPU, b.CPU) })
		c := runs[len(runs)/2]
		c.Peak = peak
		return c
	}
	return fileCosts{
		fromCAR: median(func(c fileCosts) cost { return c.fromCAR }),
		verify:  median(func(c fileCosts) cost { return c.verify }),
		toCAR:   median(func(c fileCosts) cost { return c.toCAR }),
		sha256:  median(func(c fileCosts) cost { return c.sha256 }),
		indigo:  median(func(c fileCosts) cost { return c.indigo }),
	}
}

func (b *bench) indigoLoad(ctx context.Context, r *largeRepo) (cost, error) {
	o, err := b.runJob(ctx, "indigo-repo", r.path, r.DIDKey)
	if want := fmt.Sprint(r.Root, " ", r.records); err == nil && string(o.Output) != want {
		err = fmt.Errorf("indigo found %s, want %s", o.Output, want)
	}
	return o.Cost, err
}

// fileRound converts the repo to STAR-lite, verifies that, and converts it back.
func (b *bench) fileRound(ctx context.Context, r *largeRepo) (c fileCosts, err error) {
	lite, back := filepath.Join(b.dir, "repo.star-lite"), filepath.Join(b.dir, "back.car")
	defer os.Remove(lite)
	defer os.Remove(back)
	run := func(role string, args ...string) (o outcome) {
		if err == nil {
			o, err = b.runJob(ctx, role, args...)
		}
		return o
	}
	c.fromCAR = run("", b.binary, "convert", r.path, lite).Cost
	verified := run("", b.binary, "verify", "--json", "--key", r.DIDKey, lite)
	c.verify, c.sha256 = verified.Cost, run("sha256", lite).Cost
	c.toCAR = run("", b.binary, "convert", lite, back).Cost
	if err != nil {
		return c, err
	}
	var report struct {
		OK              bool
		Root, Signature string
		Records         int
	}
	if json.Unmarshal(verified.Output, &report) != nil || !report.OK || report.Root != r.Root || report.Records != r.records || report.Signature != "valid" {
		return c, fmt.Errorf("verify printed %s, for %d records with the root %s", verified.Output, r.records, r.Root)
	}
	return c, r.expect(r.sumFile(back))
}

func (b *bench) files(ctx context.Context) error {
	r, err := b.writeLargeRepo(largeRecords / b.shrink)
	if err != nil {
		return err
	}
	defer os.Remove(r.path)
	rounds := make([]fileCosts, fileRounds)
	for i := range rounds {
		if rounds[i], err = b.fileRound(ctx, r); err != nil {
			return err
		}
		if rounds[i].indigo, err = b.indigoLoad(ctx, r); err != nil {
			return err
		}
	}
	c := medians(rounds)
	compare := func(job string, ours cost, factor float64, memory int64) {
		line := cheaper(job, ours.CPU, c.indigo.CPU, 1, "indigo", factor)
		line.ours += ", " + mebibytes(ours.Peak)
		line.baseline += ", " + mebibytes(c.indigo.Peak)
		line.target += ", under " + mebibytes(memory)
		if ours.Peak >= memory {
			line.verdict = verdict(false)
		}
		b.table.add(line)
	}
	compare("`verify`, STAR-lite of "+comma(r.records)+" records", c.verify, 20, 48*mib)
	b.table.add(row{job: "the same, beside hashing the file", ours: each(c.verify.CPU, 1),
		baseline: "SHA-256 " + each(c.sha256.CPU, 1), ratio: times(ratio(c.verify.CPU, c.sha256.CPU)) + " as much"})
	compare("`convert` from an unordered CAR", c.fromCAR, 3, 128*mib)
	compare("`convert` to CAR", c.toCAR, 6, 128*mib)
	return nil
}
