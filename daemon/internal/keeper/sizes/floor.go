package sizes

import (
	"math"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
)

// A floor is where one class's min_size begins. Files are read only if one is asked about that the counts cannot place.
type floor struct {
	from, to int64       // see rules.FloorBounds
	oldest   *store.File // within it; nil until that has been looked for
}

// InFloor reports whether a file is among the newest min_size bytes of its class.
func (v *View) InFloor(f store.File) bool {
	class := v.Config.Class(f.Class)
	if class == nil || class.MinSize == 0 {
		return false
	}
	line := v.floorOf(class)
	if f.Written < line.from || f.Written > line.to {
		return f.Written > line.to
	} else if line.oldest == nil {
		v.store.Steady(func() { line.oldest = v.oldestInFloor(class) })
	}
	return v.err != nil || rules.ByAge(f, *line.oldest) >= 0
}

// FloorFrom is a date before which no file is within the floor of a class that has one.
func (v *View) FloorFrom(class *config.Class) int64 {
	line := v.floorOf(class)
	return min(line.from, line.to)
}

func (v *View) floorOf(class *config.Class) *floor {
	if v.floors[class.Name] == nil {
		v.store.Steady(func() { v.floors[class.Name], _, _ = v.boundFloor(class) })
	}
	return v.floors[class.Name]
}

// counted returns the members whose files can fill a floor. One that may list files which are no longer there cannot.
func (v *View) counted() (members []*Member) {
	for _, m := range v.members {
		if m == v.self || m.Verified {
			members = append(members, m)
		}
	}
	return members
}

// boundFloor also returns the class's excess, and the files that do not count towards it.
func (v *View) boundFloor(class *config.Class) (_ *floor, excess int64, void map[place]store.File) {
	var spans []store.Span
	members := v.counted()
	most := v.Incoming[class.Name] - class.MinSize
	for _, g := range groupsOf(members, class.Name) {
		spans, most = append(spans, g.Spans...), most+g.Bytes
	}
	excess, void = most, v.census.doubles(members)
	for at, f := range v.gone {
		if v.stillThere(at) {
			void[at] = f
		}
	}
	for at, f := range void {
		if f.Class == class.Name {
			excess -= f.Bytes
		} else {
			delete(void, at)
		}
	}
	from, to := rules.FloorBounds(spans, excess, most)
	return &floor{from: from, to: to}, excess, void
}

// stillThere reports whether a file that is past a cap has yet to be deleted by its keeper.
func (v *View) stillThere(at place) bool {
	for _, m := range v.members[1:] {
		if m.Vat == at.vat {
			_, found, _ := m.Index.Get(at.path) // the walk that follows meets any error too
			return found
		}
	}
	return true
}

func (v *View) oldestInFloor(class *config.Class) *store.File {
	bounds, excess, void := v.boundFloor(class)
	var streams []*stream
	for m, g := range groupsOf(v.counted(), class.Name) {
		start := int64(math.MaxInt64)
		for _, span := range g.Spans {
			if span.Newest >= bounds.from {
				start = span.Oldest
				break
			}
			excess -= span.Bytes
		}
		for at, f := range void {
			if at.vat == m.Vat && f.Label == g.Label && f.Written < start {
				excess += f.Bytes // it has been taken off twice
			}
		}
		streams = append(streams, newStream(m, g, start))
	}
	for m, f := range v.merge(streams) {
		if _, skipped := void[place{m.Vat, f.Path}]; !skipped {
			excess -= f.Bytes
		}
		if excess < 0 {
			return &f
		}
	}
	return &store.File{Written: math.MaxInt64}
}
