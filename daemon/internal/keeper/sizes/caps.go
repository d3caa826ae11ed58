package sizes

import (
	"cmp"
	"maps"
	"slices"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
)

// An Overflow is a file that has to go for a cap.
type Overflow struct {
	store.File
	Cap rules.Cap
	// Members are those of its object, or the file alone.
	Members []store.File
	// Waits says that it has to go after older files of other vats. It frees more than the
	// rest of the excess, so with it gone first, those would seem to be within the cap.
	Waits bool
}

// A CapQuery asks which files are past a cap.
type CapQuery struct {
	// Stays says whether this vat cannot delete the file at a path.
	Stays func(path string) bool
	// Limit bounds the files that are found on all vats together.
	Limit int
	// Short says that this vat needs room, so that data which is on its way counts already.
	Short bool
	// Unconfirmed asks what would go if every vat got the yes that it waits for.
	Unconfirmed bool
}

// A CapAnswer is this vat's part of what is past the caps.
type CapAnswer struct {
	Files []Overflow
	// Others are the vats that have the rest, and Cut says that Limit was reached.
	Others []*Member
	Cut    bool
}

// A capWalk answers one CapQuery.
type capWalk struct {
	*View
	CapQuery
	CapAnswer
	doubles map[place]store.File
}

// PastCaps finds the oldest files that can go, until every source and then every class is within its cap.
// A vat that could not delete its share is left out, data and all, so the others never delete more in its place.
func (v *View) PastCaps(q CapQuery) CapAnswer {
	w := capWalk{View: v, CapQuery: q}
	v.gone = map[place]store.File{}
	clear(v.floors)
	for i := range v.Config.Classes {
		class := &v.Config.Classes[i]
		if class.MaxSize == 0 && class.SourceMaxSize == 0 || !v.self.Verified || !v.self.Accepted && !q.Unconfirmed {
			continue
		}
		members := slices.DeleteFunc(slices.Clone(v.members), func(m *Member) bool {
			takesPart := m.Verified && m.Sizes[class.Name] == v.self.Sizes[class.Name] && (q.Unconfirmed || m.Accepted && m.Deletes())
			return m != v.self && !takesPart
		})
		v.store.Steady(func() { w.class(class, members) })
	}
	if v.err != nil {
		return CapAnswer{}
	}
	return w.CapAnswer
}

func (w *capWalk) class(class *config.Class, members []*Member) {
	w.doubles = w.census.doubles(members)
	excess, sources := -class.MaxSize, map[string]int64{}
	if class.SourceMaxSize > 0 {
		sources = sourceBytes(members, class.Name)
	}
	for _, f := range w.doubles {
		if dir, found := class.SourceOf(f.Path); f.Class == class.Name {
			excess -= f.Bytes
			if found {
				sources[dir] -= f.Bytes
			}
		}
	}
	maps.DeleteFunc(sources, func(_ string, bytes int64) bool { return bytes <= class.SourceMaxSize })
	for _, dir := range slices.Sorted(maps.Keys(sources)) {
		limit := rules.Cap{Class: class.Name, Source: dir, Bytes: class.SourceMaxSize}
		excess -= w.take(limit, sources[dir]-limit.Bytes, w.sourceStreams(members, limit))
	}
	if class.MaxSize == 0 {
		return
	} else if w.Short {
		excess += w.Incoming[class.Name]
	}
	var streams []*stream
	for m, g := range groupsOf(members, class.Name) {
		excess += g.Bytes
		if g.Label == (store.Label{Class: class.Name}) {
			streams = append(streams, newStream(m, g, g.Spans[0].Oldest))
		}
	}
	w.take(rules.Cap{Class: class.Name, Bytes: class.MaxSize}, excess, streams)
}

// sourceStreams picks a source's files out of its class's. Each stream begins where the last walk found the oldest.
func (w *capWalk) sourceStreams(members []*Member, limit rules.Cap) (streams []*stream) {
	for _, m := range members {
		source := m.Index.Sources(limit.Class)[limit.Source]
		if source == nil {
			continue
		}
		s := &stream{member: m, label: store.Label{Class: limit.Class}, prefix: limit.Source + "/", left: source.Plain, last: store.File{Written: source.From.Load()}}
		if w.fill(s) {
			source.From.Store(s.page[0].Written)
			streams = append(streams, s)
		}
	}
	return streams
}

// deletable returns the files that would go with f; none if its vat has found that one of them stays.
func (w *capWalk) deletable(m *Member, f store.File) []store.File {
	members, stays := []store.File{f}, m.Stays
	if m == w.self {
		stays = w.Stays
	}
	if stays(f.Path) {
		return nil
	} else if !rules.KinshipOf(w.Config, f.Path).Alone() {
		o, err := rules.ObjectOf(w.Config, m.Index, f.Path)
		members, w.err = o.Members, cmp.Or(w.err, err)
	}
	if slices.ContainsFunc(members, func(member store.File) bool { return stays(member.Path) }) {
		return nil
	}
	return members
}

// take marks files until they cover the excess, and returns their bytes.
func (w *capWalk) take(limit rules.Cap, excess int64, streams []*stream) (taken int64) {
	if excess <= 0 || w.Cut {
		return 0
	}
	elsewhere := false
	for m, f := range w.merge(streams) {
		at, why := place{m.Vat, f.Path}, rules.WhyKeep(rules.Delete, rules.Indexed(w.Config, f, w.Now))
		_, gone := w.gone[at]
		_, double := w.doubles[at]
		if why&rules.Young != 0 {
			break // and so are all the rest
		} else if why != 0 || gone || double {
			continue
		}
		members := w.deletable(m, f)
		for _, member := range members {
			w.gone[place{m.Vat, member.Path}], taken = member, taken+member.Bytes
		}
		if len(members) == 0 {
			continue
		} else if m == w.self {
			w.Files = append(w.Files, Overflow{f, limit, members, elsewhere && taken > excess})
		} else if !slices.Contains(w.Others, m) {
			w.Others = append(w.Others, m)
		}
		elsewhere = elsewhere || m != w.self
		w.Cut = len(w.gone) >= w.Limit
		if taken >= excess || w.Cut {
			break
		}
	}
	return taken
}
