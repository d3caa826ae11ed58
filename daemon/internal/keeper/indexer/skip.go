package indexer

import (
	"fmt"
	"maps"
	"slices"
	"time"
)

const (
	// SkipFor is how long a file that could not be read or deleted is left alone.
	SkipFor    = time.Minute
	maxSkipped = 100_000
)

type skipped struct {
	why  error
	when time.Time
}

// Skip leaves a file alone for a while, and has it reported.
func (x *Indexer) Skip(path string, why error) {
	if x.skipped == nil || len(x.skipped) >= maxSkipped {
		x.skipped = map[string]skipped{}
	}
	x.skipped[path] = skipped{why, time.Now()}
}

// Skipping reports whether a file is being left alone.
func (x *Indexer) Skipping(path string) bool {
	s, found := x.skipped[path]
	return found && time.Since(s.when) < SkipFor
}

// Skipped returns up to limit of the files that are being left alone.
func (x *Indexer) Skipped(limit int) map[string]bool {
	paths := map[string]bool{}
	for path := range x.skipped {
		if len(paths) == limit {
			break
		}
		paths[path] = true
	}
	return paths
}

// Unskip ends that, and reports whether the file had been skipped.
func (x *Indexer) Unskip(path string) bool {
	_, found := x.skipped[path]
	delete(x.skipped, path)
	return found
}

// SkipReport is the alert about skipped files; "" if there are none.
func (x *Indexer) SkipReport() string {
	if len(x.skipped) == 0 {
		return ""
	}
	path := slices.Min(slices.Collect(maps.Keys(x.skipped)))
	return fmt.Sprintf("%d files or directories cannot be read or deleted, such as %q (%v); mend them and run 'vatctl rescan'",
		len(x.skipped), path, x.skipped[path].why)
}
