package admin

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/starmirror/starmirror/internal/server/human"
)

// minSpan keeps the first few samples from being stretched over the whole width.
const minSpan = 20 * time.Second

// A chart is a line in an SVG box of 1000 by 100.
type chart struct {
	Line, Area string // lists of points
	Top, Span  string // labels of the two axes
}

// charts plots events a second and lag. The time axis grows with the history.
func charts(samples []sample) (rate, lag chart) {
	rates, lags := make([]float64, len(samples)), make([]float64, len(samples))
	for i, s := range samples {
		rates[i], lags[i] = eventRate(samples[max(i-2, 0):i+1]), s.lag.Seconds()
	}
	if len(rates) > 1 {
		rates[0] = rates[1] // the first sample has nothing to be compared with
	}
	return plot(samples, rates, 1, human.Rate), plot(samples, lags, 0.01, human.Seconds)
}

// plot scales values to a round number that is at least floor.
func plot(samples []sample, values []float64, floor float64, label func(float64) string) chart {
	for _, v := range values {
		floor = max(floor, v)
	}
	top := roundUp(floor)
	if len(samples) < 2 {
		return chart{Top: label(top), Span: human.Duration(minSpan)}
	}
	end := samples[len(samples)-1].at
	span := max(end.Sub(samples[0].at), minSpan)
	x := func(s sample) float64 { return 1000 - 1000*end.Sub(s.at).Seconds()/span.Seconds() }
	var line strings.Builder
	for i, s := range samples {
		fmt.Fprintf(&line, "%.0f,%.1f ", x(s), 100-100*values[i]/top)
	}
	area := fmt.Sprintf("%s1000,100 %.0f,100", line.String(), x(samples[0]))
	return chart{Line: line.String(), Area: area, Top: label(top), Span: human.Duration(span.Round(10 * time.Second))}
}

// roundUp returns the first of 1, 2, 5, 10, 20, … or their tenths that is not below v.
func roundUp(v float64) float64 {
	unit := math.Pow(10, math.Floor(math.Log10(v)))
	for _, step := range []float64{1, 2, 5} {
		if step*unit >= v {
			return step * unit
		}
	}
	return 10 * unit
}
