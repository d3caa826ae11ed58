package device

import (
	"errors"
	"fmt"
	"math"
)

// Sample is one run of requests that kept the device saturated.
type Sample struct {
	Requests float64
	Bytes    float64 // each request rounded up to whole blocks
	Seconds  float64
}

// Errors returns the largest and the mean relative error of the model's
// predictions of how long the samples took.
func (m Model) Errors(samples []Sample) (worst, mean float64) {
	for _, s := range samples {
		e := math.Abs((s.Requests*m.Seek+s.Bytes/m.Bandwidth)/s.Seconds - 1)
		worst = max(worst, e)
		mean += e / float64(len(samples))
	}
	return worst, mean
}

// Fit returns the model whose largest relative error is least: the L∞
// regression of Huang and Moscibroda, equation 13, with no negative seek.
func Fit(samples []Sample) (Model, error) {
	var requestRate, byteRate float64 // the largest of each, to scale both columns alike
	smallest, largest := math.Inf(1), 0.0
	for i, s := range samples {
		if !(s.Requests > 0 && s.Bytes > 0 && s.Seconds > 0) || math.IsInf(s.Requests+s.Bytes+s.Seconds, 0) {
			return Model{}, fmt.Errorf("sample %d: requests, bytes and seconds must be positive", i+1)
		}
		requestRate, byteRate = max(requestRate, s.Requests/s.Seconds), max(byteRate, s.Bytes/s.Seconds)
		smallest, largest = min(smallest, s.Bytes/s.Requests), max(largest, s.Bytes/s.Requests)
	}
	if largest < 1.01*smallest {
		return Model{}, errors.New("seek and bandwidth cannot be told apart; measure at least two request sizes")
	}
	// Fix the share of the two terms. The best scale then centres the ratios of
	// predicted to measured time on 1, and the error left is least where the
	// highest ratio over the lowest is, which is quasiconvex in the share.
	ratios := func(share float64) (low, high float64) {
		low = math.Inf(1)
		for _, s := range samples {
			r := (share*s.Requests/requestRate + (1-share)*s.Bytes/byteRate) / s.Seconds
			low, high = min(low, r), max(high, r)
		}
		return low, high
	}
	from, to := 0.0, 1.0
	for range 100 {
		left, right := from+(to-from)/3, to-(to-from)/3
		leftLow, leftHigh := ratios(left)
		rightLow, rightHigh := ratios(right)
		if leftHigh/leftLow <= rightHigh/rightLow {
			to = right
		} else {
			from = left
		}
	}
	if from > 1-1e-9 {
		return Model{}, errors.New("larger requests took no longer than small ones; measure a wider range of sizes")
	}
	low, high := ratios(from)
	scale := 2 / (low + high)
	return Model{Seek: scale * from / requestRate, Bandwidth: byteRate / (scale * (1 - from))}, nil
}
