package sizes

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
)

// reachQuiet is how long a class must lose no young data for the alert to end, if
// the loss is not out of warn_reach sooner. It outlasts the pauses between a recorder's segments.
const reachQuiet = time.Hour

// Reach watches a node's classes for data that goes younger than warn_reach. Its zero value is ready for use.
type Reach struct {
	mu     sync.Mutex
	losses map[string]store.Decision // each class's latest
}

// Note is told of deletions.
func (r *Reach) Note(cfg *config.Config, batch []store.Decision) {
	for _, d := range batch {
		if class := cfg.Class(d.Class); class != nil && max(time.Duration(d.Age), 0) < class.WarnReach && rules.ForOthers(d) {
			r.note(d)
		}
	}
}

func (r *Reach) note(d store.Decision) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.losses == nil {
		r.losses = map[string]store.Decision{}
	}
	r.losses[d.Class] = d
}

// Short says which classes fall short, for the alert; "" if none does.
func (r *Reach) Short(cfg *config.Config, now time.Time) string {
	r.mu.Lock()
	defer r.mu.Unlock()
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(r.losses)) {
		d, class := r.losses[name], cfg.Class(name)
		since := now.Sub(time.Unix(0, d.Time))
		if class == nil || since >= min(reachQuiet, class.WarnReach-time.Duration(d.Age)) {
			delete(r.losses, name)
			continue
		}
		parts = append(parts, fmt.Sprintf("class %s is losing data at an age of %v, short of its warn_reach of %v", name, time.Duration(d.Age).Round(time.Second), class.WarnReach))
	}
	return strings.Join(parts, "; ")
}

// LargestSource names the source that takes up most of the node; "" if there is none.
func (c *Census) LargestSource(s *store.Store, cfg *config.Config) (dir string, bytes int64) {
	c.mu.Lock()
	members := slices.Collect(maps.Values(c.members))
	c.mu.Unlock()
	if len(members) == 0 {
		return "", 0
	}
	s.Steady(func() {
		for _, class := range cfg.Classes {
			for source, has := range sourceBytes(members, class.Name) {
				if has > bytes || has == bytes && source < dir {
					dir, bytes = source, has
				}
			}
		}
	})
	return dir, bytes
}
