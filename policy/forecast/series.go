package forecast

import (
	"math"
	"slices"
)

// maxValue keeps sums of squares finite.
const maxValue = 1e100

// A series is a history without gaps.
type series struct {
	values []float64
	filled []bool // where a gap was
}

func known(v float64) bool { return math.Abs(v) <= maxValue }

// prepare takes the last keep steps of history from the first known value on,
// and fills the gaps. A long gap repeats the season before it, if there is
// one; any other is bridged by a straight line.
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
	s := series{make([]float64, len(history)), make([]bool, len(history))}
	for t := 0; t < len(history); {
		if known(history[t]) {
			s.values[t] = max(history[t], 0)
			t++
			continue
		}
		start, end := t, t
		for end < len(history) && !known(history[end]) {
			end++
		}
		before, after := s.values[start-1], s.values[start-1]
		if end < len(history) {
			after = max(history[end], 0)
		}
		for ; t < end; t++ {
			s.filled[t] = true
			s.values[t] = before + (after-before)*float64(t-start+1)/float64(end-start+1)
			if season > 0 && t >= season && end-start > longGap {
				s.values[t] = s.values[t-season]
			}
		}
	}
	return s
}

// observed is the values that were not filled in.
func (s series) observed() []float64 {
	values := make([]float64, 0, len(s.values))
	for t, v := range s.values {
		if !s.filled[t] {
			values = append(values, v)
		}
	}
	return values
}
