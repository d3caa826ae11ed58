package forecast

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"

	"github.com/vatd-project/vatd/policy/forecast/internal/arima"
)

const (
	maxFitted     = 200_000   // steps that FitARIMA reads
	maxLikelihood = 5_000_000 // operations in one exact likelihood
)

var orderSyntax = regexp.MustCompile(`^(?:arima)?\(?([0-5]),([0-2]),([0-5])\)?(?:\(([0-2]),([01]),([0-2])\)\[?(\d{1,5})\]?)?$`)

// FitARIMA fits the one model that order names, as in "(3,0,0)" or
// "(0,1,1)(0,1,1)12", by maximum likelihood or, if conditional is set, by
// conditional sum of squares. A model without differencing has a mean.
func FitARIMA(history []float64, order string, conditional bool) (*Model, error) {
	parts := orderSyntax.FindStringSubmatch(strings.ToLower(strings.ReplaceAll(order, " ", "")))
	if parts == nil {
		return nil, fmt.Errorf("%q is not a model; write (p,d,q) or (p,d,q)(P,D,Q)season, at most (5,2,5)(2,1,2)", order)
	}
	var o arima.Order
	for i, field := range []*int{&o.P, &o.D, &o.Q, &o.SP, &o.SD, &o.SQ, &o.Season} {
		*field, _ = strconv.Atoi(parts[i+1]) // an absent part stays 0
	}
	if parts[7] != "" && (o.Season < 2 || o.Season > MaxSeason) {
		return nil, fmt.Errorf("season %d is out of range; use 2 to %d steps", o.Season, MaxSeason)
	}
	o.Constant = o.Lost() == 0
	s := prepare(history, maxFitted, o.Season)
	if !conditional && len(s.values) >= o.MinPoints() && o.ExactCost(len(s.values)) > maxLikelihood {
		return nil, errors.New("the series and season are too long for exact likelihood; fit by conditional sum of squares")
	}
	f, err := arima.Fit(s.values, o, !conditional)
	if err != nil {
		return nil, err
	}
	m := fitted{f}.describe()
	m.sigma, m.keep = math.Sqrt(f.Variance), maxFitted
	return m, nil
}
