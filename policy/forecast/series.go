package forecast

import (
	"math"
	"slices"

	"github.com/vatd-project/vatd/policy/forecast/internal/arima"
)

// maxValue keeps sums of squares finite.
const maxValue = 1e100

// A series is a history whose gaps have been filled, and marked.
type series = arima.Series

func known(v float64) bool { return math.Abs(v) <= maxValue }

// prepare takes the last keep steps of history from the first known value on,
// and fills the gaps. A long gap repeats the season before it, if there is
// one; any other is bridged by a straight line. The guesses only stand in
// where a model has nothing else to start from.
func prepare(history []float64, keep, season int) series {
	const longGap = 3
	last := len(history) - 1
	for last >= 0 && !known(history[last]) {
		last--
	}
	if last < 0 {
		return series{}
	}
	if keep > 0 {
		history = history[max(last+1-keep, 0):]
	}
	history = history[slices.IndexFunc(history, known):]
	s := series{Values: make([]float64, len(history)), Filled: make([]bool, len(history))}
	for t := 0; t < len(history); {
		if known(history[t]) {
			s.Values[t] = max(history[t], 0)
			t++
			continue
		}
		start, end := t, t
		for end < len(history) && !known(history[end]) {
			end++
		}
		before, after := s.Values[start-1], s.Values[start-1]
		if end < len(history) {
			after = max(history[end], 0)
		}
		for ; t < end; t++ {
			s.Filled[t] = true
			s.Values[t] = before + (after-before)*float64(t-start+1)/float64(end-start+1)
			if season > 0 && t >= season && end-start > longGap {
				s.Values[t] = s.Values[t-season]
			}
		}
	}
	return s
}
