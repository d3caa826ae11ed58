package doctor

import (
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/clock"
	"github.com/vatd-project/vatd/vat"
)

// nameCount counts the files of a class that is aged by name.
type nameCount struct {
	files, undated int
	example        string
}

// checkNameDates counts the files that should have a date in their names, and are aged from their last write instead.
func (e exam) checkNameDates(r *vatReport, v *vat.Vat, deadline time.Time) {
	if !slices.ContainsFunc(e.cfg.Classes, func(c config.Class) bool { return c.NameTime != nil }) {
		return
	}
	counts, whole := countNameDates(e.cfg, v, deadline)
	scope := ""
	if !whole {
		scope = " that there was time to look at"
	}
	for _, class := range e.cfg.Classes {
		if n := counts[class.Name]; n.undated > 0 {
			r.add(api.LevelWarning, "name_time", r.conf.Name, "class %s: %d of %d files%s have no date like %q in their names, or one in the future, and are aged from their last write, such as %q; "+
				"correct name_time or time_zone, or exclude them", class.Name, n.undated, n.files, scope, class.NameTime.Pattern, n.example)
		} else if n.files > 0 {
			r.add(api.LevelOK, "name_time", r.conf.Name, "class %s: all %d files%s have a date in their names", class.Name, n.files, scope)
		}
	}
}

func countNameDates(cfg *config.Config, v *vat.Vat, deadline time.Time) (_ map[string]nameCount, whole bool) {
	counts := map[string]nameCount{}
	for dir, l := range v.Walk() {
		for name := range l.Files.Drain() {
			path, now := vat.Join(dir, name), clock.Saved{Now: time.Now()}
			if now.Now.After(deadline) {
				return counts, false
			}
			class := cfg.Class(cfg.ClassOf(path))
			if class == nil || class.NameTime == nil {
				continue
			}
			n := counts[class.Name]
			n.files++
			if date, found := class.NameTime.Find(path); !found || !now.Believes(date) {
				n.undated, n.example = n.undated+1, path
			}
			counts[class.Name] = n
		}
	}
	return counts, true
}
