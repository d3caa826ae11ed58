package indexer

import (
	"maps"
	"slices"
	"time"

	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// A commit writes some tens of kilobytes, however little has changed. So writes to files that
// the index already has wait for the next commit that is needed anyway, within these bounds
// and within the keeper's Slack.
const (
	maxPostponedFor   = 2 * time.Second
	maxPostponedBytes = 1 << 20
	// A write that moves a file's date on by more than this does not wait. The file would be counted at
	// too low a value meanwhile, and a writer that then put the date back would leave no sign of the write.
	maxDateLag = int64(time.Minute)
)

// appends are the files that have been written to since they were indexed. Deleting and moving
// check a file's date and size on the disk, so none can go for what the index has of it, even after a crash.
type appends struct {
	bytes map[string]int64 // that the index lacks, by path
	total int64
	since time.Time
}

// due reports whether they have waited long enough, or have outgrown the slack.
func (a *appends) due(slack int64) bool {
	return len(a.bytes) > 0 && (a.total > min(slack, maxPostponedBytes) || time.Since(a.since) >= maxPostponedFor)
}

// postpone takes in the sightings, and reports whether they all can wait.
func (a *appends) postpone(ix *store.Index, seen []sighting, slack int64) bool {
	indexed, err := ix.GetAll(len(seen), func(i int) string { return seen[i].path })
	if err != nil { // the commit meets it too
		return false
	}
	for i, s := range seen {
		if s.err != nil || !writtenInPlace(indexed[i], s.info) {
			return false
		}
		bytes := s.info.Bytes - indexed[i].Bytes
		if a.bytes == nil {
			a.bytes, a.since = map[string]int64{}, time.Now()
		}
		a.total, a.bytes[s.path] = a.total+bytes-a.bytes[s.path], bytes
	}
	return !a.due(slack)
}

func writtenInPlace(f store.File, info vat.Info) bool {
	lag := info.Modified - f.Modified
	return f.Path != "" && !info.Dir && info.Inode == f.Inode && info.Links == f.Links &&
		info.Bytes >= f.Bytes && lag >= 0 && lag <= maxDateLag && !unchanged(f, info)
}

// take ends the wait, and looks again at the files that are not among those just seen.
func (a *appends) take(v *vat.Vat, seen []sighting, progress func()) []sighting {
	for _, s := range seen {
		delete(a.bytes, s.path)
	}
	for _, path := range slices.Sorted(maps.Keys(a.bytes)) {
		info, err := v.Stat(path)
		seen = append(seen, sighting{path, info, err})
		progress()
	}
	*a = appends{}
	return seen
}
