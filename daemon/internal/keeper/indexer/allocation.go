package indexer

import (
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/clock"
	"github.com/vatd-project/vatd/vat"
)

// overallocated is the fresh files that take up more than their size. XFS allocates
// far ahead of a writer, and takes the rest back later with no event.
type overallocated struct {
	paths   []string
	checked time.Time
}

const (
	maxOverallocated = 1024
	overallocatedBy  = 64 << 10
	overallocatedFor = 15 * time.Minute // XFS sweeps every five
)

func (o *overallocated) note(path string, info vat.Info, now clock.Saved) {
	if info.Bytes-info.Size >= overallocatedBy && now.Now.Add(now.Skew).Sub(time.Unix(0, info.Changed)) < overallocatedFor &&
		len(o.paths) < maxOverallocated && !slices.Contains(o.paths, path) {
		o.paths = append(o.paths, path)
	}
}

// takeDue returns them once a second, to be looked at. Those still overallocated are noted again.
func (o *overallocated) takeDue() (paths []string) {
	if time.Since(o.checked) >= time.Second {
		paths, o.paths, o.checked = o.paths, nil, time.Now()
	}
	return paths
}
