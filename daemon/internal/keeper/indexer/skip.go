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

// Skips is the files and directories that could not be read or deleted.
type Skips struct{ byPath map[string]skipped }

type skipped struct {
	why  error
	when time.Time
}

// Add leaves a file alone for a while, and has it reported.
func (k *Skips) Add(path string, why error) {
	if k.byPath == nil || len(k.byPath) >= maxSkipped {
		k.byPath = map[string]skipped{}
	}
	k.byPath[path] = skipped{why, time.Now()}
}

// Has reports whether a file is being left alone.
func (k *Skips) Has(path string) bool {
	s, found := k.byPath[path]
	return found && time.Since(s.when) < SkipFor
}

// Some returns up to limit of the files that are being left alone.
func (k *Skips) Some(limit int) map[string]bool {
	paths := map[string]bool{}
	for path := range k.byPath {
		if len(paths) == limit {
			break
		}
		paths[path] = true
	}
	return paths
}

// Remove ends that, and reports whether the file had been skipped.
func (k *Skips) Remove(path string) bool {
	_, found := k.byPath[path]
	delete(k.byPath, path)
	return found
}

// Report is the alert about skipped files; "" if there are none.
func (k *Skips) Report() string {
	if len(k.byPath) == 0 {
		return ""
	}
	path := slices.Min(slices.Collect(maps.Keys(k.byPath)))
	return fmt.Sprintf("%d files or directories cannot be read or deleted, such as %q (%v); mend them and run 'vatctl rescan'",
		len(k.byPath), path, k.byPath[path].why)
}

func (k *Skips) forget(before time.Time) {
	maps.DeleteFunc(k.byPath, func(_ string, s skipped) bool { return s.when.Before(before) })
}
