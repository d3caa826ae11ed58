package readload

import (
	"slices"
	"time"

	"github.com/vatd-project/vatd/store"
)

const day = 24 * time.Hour

// bandStarts are the ages at which the bands begin. They reach from a live viewer's seconds to an archive's years.
var bandStarts = [...]time.Duration{0, 5 * time.Second, 10 * time.Second, 20 * time.Second,
	time.Minute, 2 * time.Minute, 5 * time.Minute, 10 * time.Minute,
	30 * time.Minute, time.Hour, 3 * time.Hour, 6 * time.Hour,
	12 * time.Hour, day, 3 * day, 7 * day,
	14 * day, 30 * day, 90 * day, 365 * day}

const (
	// Bands is the number of bands of age by which reads are counted.
	Bands = len(bandStarts)
	// undated stands for a band where the age of what was read is not known.
	undated = -1
)

// BandOf returns the band that an age falls in.
func BandOf(age time.Duration) int {
	band, exact := slices.BinarySearch(bandStarts[:], age)
	if exact {
		return band
	}
	return max(band-1, 0)
}

// BandStart is the least age in a band.
func BandStart(band int) time.Duration { return bandStarts[band] }

// A Kind is the files of one class, or of none, in one band of age.
type Kind struct {
	Class string
	Band  int
}

// Reads is what a disk read of one class's files, by their age at the time.
type Reads struct {
	ByAge   [Bands]Flow
	Undated Flow
}

func (r *Reads) add(band int, f Flow) {
	if band == undated {
		r.Undated = r.Undated.Plus(f)
	} else {
		r.ByAge[band] = r.ByAge[band].Plus(f)
	}
}

// Total adds up all ages.
func (r Reads) Total() Flow {
	total := r.Undated
	for _, f := range r.ByAge {
		total = total.Plus(f)
	}
	return total
}

// Blend returns keep times r, plus add times more.
func (r Reads) Blend(keep float64, more Reads, add float64) Reads {
	r.Undated = r.Undated.Times(keep).Plus(more.Undated.Times(add))
	for band, f := range r.ByAge {
		r.ByAge[band] = f.Times(keep).Plus(more.ByAge[band].Times(add))
	}
	return r
}

// Ages is stored bytes by band.
type Ages [Bands]float64

// Add counts bytes whose ages lie evenly from youngest to oldest.
func (a *Ages) Add(youngest, oldest time.Duration, bytes float64) {
	for band := BandOf(oldest); band > BandOf(youngest); band-- {
		part := bytes * float64(oldest-bandStarts[band]) / float64(oldest-youngest)
		a[band], bytes, oldest = a[band]+part, bytes-part, bandStarts[band]
	}
	a[BandOf(youngest)] += bytes
}

// AddSpans counts files by the ages that they have at a time.
func (a *Ages) AddSpans(at time.Time, spans ...store.Span) {
	for _, s := range spans {
		a.Add(at.Sub(time.Unix(0, s.Newest)), at.Sub(time.Unix(0, s.Oldest)), float64(s.Bytes))
	}
}

// Rates is the reads of one stored byte, by band.
type Rates [Bands]Flow

// Rates divides reads by the bytes that they fell on. A band that is empty now hands its reads to the next
// older one with data, or else to the oldest, and takes on that one's rate. Undated reads fall on all bytes alike.
func (r Reads) Rates(stored Ages) (rates Rates) {
	oldest, total := 0, 0.0
	for band, bytes := range stored {
		if bytes >= 1 {
			oldest, total = band, total+bytes
		}
	}
	if total == 0 {
		return rates
	}
	first, reads := 0, Flow{}
	for band := range Bands {
		reads = reads.Plus(r.ByAge[band])
		if band < Bands-1 && (stored[band] < 1 || band == oldest) {
			continue
		}
		rate := reads.Times(1 / stored[min(band, oldest)]).Plus(r.Undated.Times(1 / total))
		for ; first <= band; first++ {
			rates[first] = rate
		}
		reads = Flow{}
	}
	return rates
}

// On is the reads of so many bytes.
func (r *Rates) On(stored Ages) (f Flow) {
	for band, bytes := range stored {
		f = f.Plus(r[band].Times(bytes))
	}
	return f
}
