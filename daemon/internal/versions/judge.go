// Package versions keeps an older copy from passing for an object.
//
// An overwrite replaces its object in place, so as a rule a name is on one vat. A put that cannot
// ask every vat, or that overwrites an adopted file, may leave an older copy behind. It therefore does two things:
//
//   - Before it stores anything, it declares a gap for each such vat, in a register
//     that does not go away with this node.
//   - Before it answers, it writes a Note on a vat of this node, the witness. Before it
//     stores, it writes one that is marked unfinished, in case it never learns how that went.
//
// A reader that reaches the witness learns from the note which copy is the object.
// One that does not sees the gap, and refuses. Package fleet asks the nodes, and
// removes the older copies when their vats are back.
package versions

import (
	"cmp"
	"slices"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/server"
)

// AnyVat stands for the vats of a node whose vats are not known.
const AnyVat = "*"

// A Copy is one vat's file of a name. Times are Unix nanoseconds, by the clock of its node.
type Copy struct {
	Vat string `json:"vat"`
	// Modified tells one version from another, since a move keeps it.
	Modified int64 `json:"modified"`
	// Changed is the inode's change time, which no program can set; 0 if it is not known.
	Changed int64  `json:"changed,omitempty"`
	Inode   uint64 `json:"inode,omitempty"`
	// Away says that only the index has answered, and not the disk.
	Away bool `json:"away,omitempty"`
	// Adopted says that it is outside its class's directory, where no put would store it.
	Adopted bool `json:"adopted,omitempty"`

	// Shift turns its node's times into this node's. It errs by the answer's travel time, towards later.
	Shift int64 `json:"-"`
}

// written is by this node's clock. A date later than the last change has been set by a program, or on another node.
func (c Copy) written() int64 { return min(c.Modified, cmp.Or(c.Changed, c.Modified)) + c.Shift }

// A Note says that a put has made a new version while older ones may have remained. Its JSON is stored.
type Note struct {
	ID      string   `json:"id"`
	Path    api.Path `json:"path"`
	Witness string   `json:"witness,omitempty"`
	// Began is when the put began to store, by the witness's clock.
	Began int64 `json:"began,omitempty"`
	// Steps is the sum of that clock's steps until then, in milliseconds.
	Steps int64 `json:"steps_ms,omitempty"`
	// Vat got the new version, and Modified is its date there. They are empty if no put is known to have been stored.
	Vat      string `json:"vat,omitempty"`
	Modified int64  `json:"modified,omitempty"`
	// Unfinished says that a put has begun since then, and may have stored something on any vat.
	Unfinished bool `json:"unfinished,omitempty"`
	// Older has the dates of the copies that were proven older and had to stay. They still tell such a copy once it has moved.
	Older []int64 `json:"older,omitempty"`
	// Overwrite says that the writer asked for older versions to go. Caller is that writer.
	Overwrite bool           `json:"overwrite,omitempty"`
	Caller    *server.Caller `json:"caller,omitempty"`
	// Follows has the IDs of the notes that the put knew of.
	Follows []string `json:"follows,omitempty"`
	// Behind lists the vats that may still have an older copy, or an older note. With none, the note is over.
	Behind []string `json:"behind,omitempty"`

	// Shift is as in a Copy.
	Shift int64 `json:"-"`
}

// maxFollows bounds a note's list for a name that is overwritten again and again. A note
// that drops out of it puts the name in doubt at worst, and then every copy stays.
const maxFollows = 32

// Follow makes n the successor of the notes that its put has found.
func (n *Note) Follow(notes []Note) {
	var direct, inherited []string
	for _, earlier := range notes {
		inherited = append(inherited, earlier.Follows...)
		if earlier.Witness != n.Witness { // or else n takes its place
			direct = append(direct, earlier.ID)
		}
	}
	for _, id := range slices.Concat(direct, inherited) {
		if len(n.Follows) < maxFollows && !slices.Contains(n.Follows, id) {
			n.Follows = append(n.Follows, id)
		}
	}
}

// FollowedIn reports whether one of the notes has taken over from n.
func (n Note) FollowedIn(notes []Note) bool {
	return slices.ContainsFunc(notes, func(later Note) bool { return slices.Contains(later.Follows, n.ID) })
}

// Lists reports whether a vat may still have an older copy.
func (n Note) Lists(vat string) bool {
	return slices.Contains(n.Behind, vat) || slices.Contains(n.Behind, AnyVat)
}

// A Verdict sorts the copies of a name. A copy of the current version, as in the middle of a move, is in no list.
type Verdict struct {
	// Current is the object; nil if it is on none of the vats that were asked, or if Conflict is set.
	Current *Copy
	// Older has the copies that are proven to be from before the latest put.
	Older []Copy
	// Doubtful has the other versions.
	Doubtful []Copy
	// Conflict says that one of Doubtful may be the newest.
	Conflict bool
	// Latest has the notes of stored puts that no other follows. Several are from puts that did not know of each other.
	Latest []Note
}

// Judge says which copy is the object. It compares no two clocks, only how long ago each says that a thing was.
func Judge(copies []Copy, notes []Note) (v Verdict) {
	for _, n := range notes {
		if n.Vat != "" && !n.FollowedIn(notes) {
			v.Latest = append(v.Latest, n)
		}
	}
	own := slices.DeleteFunc(slices.Clone(copies), func(c Copy) bool { return c.Adopted })
	adopted := slices.DeleteFunc(slices.Clone(copies), func(c Copy) bool { return !c.Adopted })
	switch {
	case len(v.Latest) > 1:
		v.Doubtful, v.Conflict = copies, len(copies) > 0
	case len(v.Latest) == 1:
		v.byNote(copies, v.Latest[0])
	case len(own) > 0 && len(notes) > 0:
		v.byUnfinished(own, slices.MinFunc(notes, func(a, b Note) int { return cmp.Compare(a.Began+a.Shift, b.Began+b.Shift) }))
		v.Doubtful = append(v.Doubtful, adopted...)
	case len(own) > 0:
		v.byDate(own)
	default:
		v.Current = newest(copies)
	}
	return v
}

// byDate is for files that programs have written themselves, of which there is no note.
func (v *Verdict) byDate(copies []Copy) {
	v.Current = newest(copies)
	for _, c := range copies {
		if c.Modified != v.Current.Modified {
			v.Doubtful = append(v.Doubtful, c)
		} else if v.Current.Away {
			v.Current = &c
		}
	}
}

// byUnfinished is for a put that may have been stored. If one version has appeared since it began, that is its file.
func (v *Verdict) byUnfinished(copies []Copy, n Note) {
	since := slices.DeleteFunc(slices.Clone(copies), n.isAfter)
	if len(since) == 0 {
		v.byDate(copies)
		return
	}
	v.byDate(since)
	if len(v.Doubtful) > 0 {
		v.Current, v.Doubtful, v.Conflict = nil, copies, true
		return
	}
	v.Doubtful = slices.DeleteFunc(slices.Clone(copies), func(c Copy) bool { return c.Modified == v.Current.Modified })
}

// isAfter reports whether the note's put is proven to have begun after the copy last changed.
func (n Note) isAfter(c Copy) bool { return c.Changed != 0 && c.Changed+c.Shift < n.Began+n.Shift }

func newest(copies []Copy) *Copy {
	if len(copies) == 0 {
		return nil
	}
	return new(slices.MaxFunc(copies, func(a, b Copy) int {
		return cmp.Or(cmp.Compare(a.written(), b.written()), cmp.Compare(a.Modified, b.Modified))
	}))
}

func (v *Verdict) byNote(copies []Copy, n Note) {
	var stored, moved []Copy
	knownOlder := func(c Copy) bool { return c.Modified != n.Modified && slices.Contains(n.Older, c.Modified) }
	for _, c := range copies {
		inPlace := c.Vat == n.Vat && !c.Adopted
		switch {
		case inPlace && (c.Modified >= n.Modified && !knownOlder(c) || c.Away): // the put's own file, or what has been written over it
			stored = append(stored, c)
		case c.Modified == n.Modified:
			moved = append(moved, c)
		case c.Away:
		case !inPlace && n.isAfter(c):
			v.Older = append(v.Older, c)
		default:
			v.Doubtful = append(v.Doubtful, c)
		}
	}
	if candidates := slices.Concat(stored, moved); len(candidates) > 0 {
		v.Current = &candidates[0]
	}
	v.Conflict = slices.ContainsFunc(v.Doubtful, func(c Copy) bool {
		return v.Current == nil || c.written() >= v.Current.written() && !knownOlder(c)
	})
	if v.Conflict && v.Current != nil {
		v.Doubtful, v.Current = append(v.Doubtful, *v.Current), nil
	} else if len(stored) > 0 && stored[0].Modified > n.Modified && n.Modified != 0 {
		v.Doubtful = append(v.Doubtful, moved...)
	}
}

// VatsOf names the vats that have the copies.
func VatsOf(copies ...[]Copy) (names []string) {
	for _, c := range slices.Concat(copies...) {
		names = append(names, c.Vat)
	}
	return names
}
