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

type fileCosts struct{ fromCAR, verify, toCAR, sha256 cost }

// median runs a job, and returns the run with the median CPU and the highest peak of all.
func (b *bench) median(ctx context.Context, runs int, role string, args ...string) (outcome, error) {
	var outcomes []outcome
	var peak int64
	for range runs {
		o, err := b.runJob(ctx, role, args...)
		if err != nil {
			return o, err
		}
		outcomes, peak = append(outcomes, o), max(peak, o.Cost.Peak)
	}
	slices.SortFunc(outcomes, func(a, b outcome) int { return cmp.Compare(a.Cost.CPU, b.Cost.CPU) })
	o := outcomes[runs/2]
	o.Cost.Peak = peak
	return o, nil
}

// fileJobs converts the repo to STAR-lite, verifies that, and converts it back.
func (b *bench) fileJobs(ctx context.Context, r *largeRepo) (c fileCosts, err error) {
	if c, ok := b.fileRuns[r.records]; ok {
		return c, nil
	}
	lite, back := filepath.Join(b.dir, "repo.star-lite"), filepath.Join(b.dir, "back.car")
	defer os.Remove(lite)
	defer os.Remove(back)
	runs := 3
	if r.records > largeRecords {
		runs = 1
	}
	run := func(role string, args ...string) (o outcome) {
		if err == nil {
			o, err = b.median(ctx, runs, role, args...)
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
	if err := r.expect(r.sumFile(back)); err != nil {
		return c, err
	}
	b.fileRuns[r.records] = c
	return c, nil
}

func (b *bench) files(ctx context.Context) error {
	r, err := b.writeLargeRepo(largeRecords / b.shrink)
	if err != nil {
		return err
	}
	defer os.Remove(r.path)
	c, err := b.fileJobs(ctx, r)
	if err != nil {
		return err
	}
	indigo, err := b.runJob(ctx, "indigo-repo", r.path, r.DIDKey)
	if err != nil {
		return err
	}
	if want := fmt.Sprint(r.Root, " ", r.records); string(indigo.Output) != want {
		return fmt.Errorf("indigo found %s, want %s", indigo.Output, want)
	}
	compare := func(job string, ours cost, factor float64, memory int64) {
		line := cheaper(job, ours.CPU, indigo.Cost.CPU, 1, "indigo", factor)
		line.ours += ", " + mebibytes(ours.Peak)
		line.baseline += ", " + mebibytes(indigo.Cost.Peak)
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
