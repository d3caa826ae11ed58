package ledger

import (
	"maps"
	"sync"
	"time"
)

// Filling has the objects that a new member is on its way to, by rules.Kinship.Keys.
// Its zero value is ready for use.
type Filling struct {
	mu      sync.Mutex
	byKey   map[string]filling
	sweepAt int // the size at which what has run out is dropped
}

type filling struct {
	writers int
	until   time.Time
}

func (f filling) over(now time.Time) bool { return f.writers == 0 && !now.Before(f.until) }

// Begin notes a write, which lasts until end is called and for at least so long.
func (f *Filling) Begin(keys []string, least time.Duration) (end func()) {
	f.count(keys, 1, least)
	return func() { f.count(keys, -1, 0) }
}

func (f *Filling) count(keys []string, writers int, least time.Duration) {
	if len(keys) == 0 {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	now := time.Now()
	if f.byKey == nil {
		f.byKey = map[string]filling{}
	} else if len(f.byKey) >= f.sweepAt {
		maps.DeleteFunc(f.byKey, func(_ string, entry filling) bool { return entry.over(now) })
		f.sweepAt = 2 * len(f.byKey)
	}
	for _, key := range keys {
		entry := f.byKey[key]
		entry.writers += writers
		if until := now.Add(least); until.After(entry.until) {
			entry.until = until
		}
		f.byKey[key] = entry
	}
}

// Has reports whether a write is under way for any of the keys.
func (f *Filling) Has(keys []string) bool {
	if len(keys) == 0 {
		return false
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, key := range keys {
		if entry, found := f.byKey[key]; found && !entry.over(time.Now()) {
			return true
		}
	}
	return false
}
