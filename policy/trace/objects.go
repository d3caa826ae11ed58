package trace

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"slices"
)

const (
	maxObjects = 20_000_000
	maxPieces  = 1 << 16 // of one request
)

// Object is a piece of data and the load on it.
type Object struct {
	Source                       string
	Extent                       int64   // its number within the source
	Size                         int64   // bytes
	Rate                         float64 // requests per second
	RequestSize, RequestVariance float64
}

// Objects sums a trace up by source, or by extent of each source.
type Objects struct {
	// Extent is the size of an object. If it is 0, each source is one object
	// that ends at the highest byte touched.
	Extent int64

	totals  Totals
	count   int
	sources map[string]*extents
}

type extents struct {
	end   int64
	sizes map[int64]sizes
}

// Add takes a request, in any order. One that crosses the edge of an extent
// counts as a request to each side.
func (o *Objects) Add(r Request) error {
	if o.Extent > 0 && r.Size/o.Extent >= maxPieces {
		return fmt.Errorf("a request of %d bytes covers more than %d extents; choose larger extents", r.Size, maxPieces)
	}
	s := o.sources[r.Source]
	if s == nil {
		if o.sources == nil {
			o.sources = map[string]*extents{}
		}
		s = &extents{sizes: map[int64]sizes{}}
		o.sources[r.Source] = s
	}
	o.totals.add(r)
	end := r.Offset + r.Size
	s.end = max(s.end, end)
	for from := r.Offset; from < end; {
		extent, to := int64(0), end
		if o.Extent > 0 {
			extent = from / o.Extent
			to = min(end, (extent+1)*o.Extent)
		}
		z, known := s.sizes[extent]
		if !known {
			if o.count++; o.count > maxObjects {
				return fmt.Errorf("more than %d objects; choose larger ones", maxObjects)
			}
		}
		z.add(float64(to - from))
		s.sizes[extent], from = z, to
	}
	return nil
}

// Table returns the objects that were touched, by source and extent.
func (o *Objects) Table() (Totals, iter.Seq[Object], error) {
	if err := o.totals.check(); err != nil {
		return Totals{}, nil, err
	}
	seconds := o.totals.Duration().Seconds()
	return o.totals, func(yield func(Object) bool) {
		for _, name := range slices.Sorted(maps.Keys(o.sources)) {
			s := o.sources[name]
			for _, extent := range slices.Sorted(maps.Keys(s.sizes)) {
				z := s.sizes[extent]
				if !yield(Object{name, extent, cmp.Or(o.Extent, s.end), z.count / seconds, z.mean, z.variance()}) {
					return
				}
			}
		}
	}, nil
}
