package placement

// A Choice is a vat that could take some data, and its weight among the others.
type Choice struct {
	Vat    string
	Weight float64
}

// A Spreader deals one class's writes out to vats so that their bytes follow
// the weights at every moment, and not only on average. Each write earns every
// vat its share as credit, and the vat with the most credit pays for it whole.
// The zero value is ready for use.
type Spreader struct {
	credit map[string]float64
}

// Pick returns the index of the choice that gets the next write. There must be
// a choice, and every weight must be positive.
func (s *Spreader) Pick(choices []Choice, bytes float64) int {
	s.earn(choices, bytes)
	best := 0
	for i, c := range choices {
		if s.credit[c.Vat] > s.credit[choices[best].Vat] {
			best = i
		}
	}
	s.credit[choices[best].Vat] -= bytes
	return best
}

// Correct adds bytes to a write that Pick gave to choices[picked]. Negative
// bytes take it back, in part or whole.
func (s *Spreader) Correct(choices []Choice, picked int, bytes float64) {
	s.earn(choices, bytes)
	s.credit[choices[picked].Vat] -= bytes
}

func (s *Spreader) earn(choices []Choice, bytes float64) {
	if s.credit == nil {
		s.credit = map[string]float64{}
	}
	total := 0.0
	for _, c := range choices {
		total += c.Weight
	}
	for _, c := range choices {
		s.credit[c.Vat] += bytes * c.Weight / total
	}
}
