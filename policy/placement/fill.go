package placement

// bisect narrows down the level at which enough turns true.
func bisect(low, high float64, enough func(level float64) bool) (below, above float64) {
	for range 32 {
		if mid := (low + high) / 2; enough(mid) {
			high = mid
		} else {
			low = mid
		}
	}
	return low, high
}

// fill adds amount to taken in proportion to weights, raising none above most.
// It returns what did not fit.
func fill(taken, weights, most []float64, amount float64) float64 {
	for amount > 0 {
		total := 0.0
		for i, w := range weights {
			if taken[i] < most[i] {
				total += w
			}
		}
		if total == 0 {
			return amount
		}
		over := 0.0
		for i, w := range weights {
			if taken[i] >= most[i] {
				continue
			}
			if taken[i] += amount * (w / total); taken[i] > most[i] {
				over += taken[i] - most[i]
				taken[i] = most[i]
			}
		}
		amount = over
	}
	return 0
}
