//go:build bench && linux

package main

import (
	"fmt"
	"io"
	"log"
	"os"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

const mib = 1 << 20

// A row has no target and no verdict if it only informs.
type row struct{ job, ours, baseline, ratio, target, verdict string }

type table struct{ rows []row }

func (t *table) add(r row) {
	log.Print(r)
	t.rows = append(t.rows, r)
}

func (r row) String() string {
	return "| " + strings.Join([]string{r.job, r.ours, r.baseline, r.ratio, r.target, r.verdict}, " | ") + " |"
}

// write prints the table as Markdown.
func (t *table) write(w io.Writer) {
	fmt.Fprintln(w, row{"Job", "starmirror", "Baseline", "Ratio", "Target", "Result"})
	fmt.Fprintln(w, "|---|---|---|---|---|---|")
	for _, r := range t.rows {
		fmt.Fprintln(w, r)
	}
}

func verdict(met bool) string {
	if met {
		return "met"
	}
	return "**missed**"
}

// cheaper compares the CPU that the two sides took for the same count of units.
func cheaper(job string, ours, theirs time.Duration, count int, baseline string, factor float64) row {
	r := ratio(theirs, ours)
	return row{
		job: job, ours: each(ours, count), baseline: baseline + " " + each(theirs, count), ratio: times(r),
		target: fmt.Sprintf("%g× less CPU", factor), verdict: verdict(r >= factor),
	}
}

func ratio[N time.Duration | int64](a, b N) float64 { return float64(a) / float64(b) }

func times(r float64) string { return fmt.Sprintf("%.2f×", r) }

// each divides a time by a count, and shows three digits.
func each(total time.Duration, count int) string {
	value, unit := total.Seconds()/float64(count), "s"
	for _, smaller := range []string{"ms", "µs"} {
		if value < 1 {
			value, unit = value*1000, smaller
		}
	}
	decimals := 0
	for limit := 100.0; value < limit && decimals < 2; limit /= 10 {
		decimals++
	}
	return fmt.Sprintf("%.*f %s", decimals, value, unit)
}

func mebibytes(n int64) string { return comma((n+mib/2)/mib) + " MiB" }

func comma[N int | int64](n N) string { return humanize.Comma(int64(n)) }

func describeMachine() string {
	kib, _ := strconv.ParseInt(strings.TrimSuffix(procField("/proc/meminfo", "MemTotal"), " kB"), 10, 64)
	loads, _ := os.ReadFile("/proc/loadavg")
	load, _, _ := strings.Cut(string(loads), " ")
	return fmt.Sprintf("%s, %d cores, %d GiB, %s, load average %s at the start.",
		procField("/proc/cpuinfo", "model name"), runtime.NumCPU(), kib>>20, runtime.Version(), load)
}
