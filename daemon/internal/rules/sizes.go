package rules

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/policy/retention"
	"github.com/vatd-project/vatd/store"
)

// A class's files leave its floor oldest first: a file is within min_size as long
// as the newer ones come to less. The excess is what the class has beyond min_size.

// FloorBounds says what counts alone can tell of a floor: files dated before from
// are outside it, and files dated after to are within it. The spans may overlap, and are reordered.
func FloorBounds(spans []store.Span, leastExcess, mostExcess int64) (from, to int64) {
	passes := func(excess int64, date func(store.Span) int64) int64 {
		slices.SortFunc(spans, func(a, b store.Span) int { return cmp.Compare(date(a), date(b)) })
		for _, s := range spans {
			excess -= s.Bytes
			if excess < 0 {
				return date(s)
			}
		}
		return math.MaxInt64
	}
	from = passes(leastExcess, func(s store.Span) int64 { return s.Oldest })
	if mostExcess < 0 {
		return from, math.MinInt64
	}
	return from, passes(mostExcess, func(s store.Span) int64 { return s.Newest })
}

// ByAge orders files as the index does: the oldest first, and then by path.
func ByAge(a, b store.File) int {
	return cmp.Or(cmp.Compare(a.Written, b.Written), strings.Compare(a.Path, b.Path))
}

// ValueOfNew is what a class's new data counts as when it asks for room. While all that
// is on its way fits in min_size, it will be part of the floor, which outranks every value.
func ValueOfNew(value float64, minSize, incoming int64) float64 {
	if minSize > 0 && incoming <= minSize {
		return retention.MaxValue
	}
	return value
}

// A Cap is the most that a class or one of its sources keeps on a node. The zero Cap is no limit.
type Cap struct {
	Class  string
	Source string // "" for the class's max_size
	Bytes  int64
}

// CapOf returns the smallest cap over the file at path, which is "" if it is not yet known.
func CapOf(class *config.Class, path string) Cap {
	dir, found := class.SourceOf(path)
	if found && class.SourceMaxSize > 0 && (class.MaxSize == 0 || class.SourceMaxSize < class.MaxSize) {
		return Cap{class.Name, dir, class.SourceMaxSize}
	}
	return Cap{class.Name, "", class.MaxSize}
}

// How the log's reasons for the two caps begin.
const (
	pastClassCap  = "its class was past max_size"
	pastSourceCap = "its source was past source_max_size"
)

// Reason is what the log says of a file that goes for the cap.
func (c Cap) Reason() string {
	if c.Source == "" {
		return fmt.Sprintf("%s (%s), and it was the oldest that could go", pastClassCap, Size(c.Bytes))
	}
	return fmt.Sprintf("%s (%s), and it was the oldest in %q that could go", pastSourceCap, Size(c.Bytes), c.Source)
}

// refusal is for a write that the cap would delete as soon as it was stored.
func (c Cap) refusal() error {
	if c.Source == "" {
		return fmt.Errorf("keeps at most %s of class %s (max_size)", Size(c.Bytes), c.Class)
	}
	return fmt.Errorf("keeps at most %s of %q (source_max_size)", Size(c.Bytes), c.Source)
}

// ForRoom reports whether a file went because its vat was short, and not for max_age or a cap.
func ForRoom(d store.Decision) bool {
	return ForOthers(d) && !strings.HasPrefix(d.Reason, pastClassCap)
}

// ForOthers reports whether a file went for data that need not be its own source's: for room, or for its class's max_size.
func ForOthers(d store.Decision) bool {
	return d.Action == string(api.ActionDeleted) && !strings.HasPrefix(d.Reason, pastSourceCap)
}

// Sizes is what a configuration says of one class's floor and caps. It is stored like Limits.
type Sizes struct {
	Min       int64  `json:"min,omitempty"`
	Max       int64  `json:"max,omitempty"`
	SourceMax int64  `json:"source_max,omitempty"`
	Sources   string `json:"sources,omitempty"`
}

// SizesOf has the classes with any of those keys; nil if there are none.
func SizesOf(cfg *config.Config) (sizes map[string]Sizes) {
	for _, c := range cfg.Classes {
		if c.MinSize == 0 && c.MaxSize == 0 && c.SourceMaxSize == 0 && len(c.Sources) == 0 {
			continue
		} else if sizes == nil {
			sizes = map[string]Sizes{}
		}
		sizes[c.Name] = Sizes{c.MinSize, c.MaxSize, c.SourceMaxSize, strings.Join(c.Sources, "\n")}
	}
	return sizes
}

// A Holding is what a class has on a node.
type Holding struct {
	Bytes, Held int64
	// PastSources is the sum of what its sources have beyond source_max_size.
	PastSources int64
}

// SizeHarm is Harm for floors and caps, which are weighed over the whole node. free is the room that its vats have to spare.
func (c Change) SizeHarm(before map[string]Sizes, holdings map[string]Holding, free int64) string {
	after, all := SizesOf(c.Config), int64(0)
	for _, h := range holdings {
		all += h.Bytes
	}
	for _, class := range c.Config.Classes {
		was, is, h := before[class.Name], after[class.Name], holdings[class.Name]
		whole := fmt.Sprintf("of the %s of class %s on this node", Size(h.Bytes), class.Name)
		capped := min(max(h.Bytes-cmp.Or(is.Max, h.Bytes), h.PastSources), h.Bytes-h.Held)
		exposed := min(h.Bytes, was.Min) - is.Min
		taken := min(is.Min-max(was.Min, h.Bytes)-free, all-h.Bytes)
		was.Min = is.Min // to compare the caps alone
		switch {
		case was != is && c.much(capped, h.Bytes):
			return fmt.Sprintf("its max_size or source_max_size would delete %s %s", Size(capped), whole)
		case c.much(exposed, h.Bytes):
			return fmt.Sprintf("its min_size would no longer protect %s %s", Size(exposed), whole)
		case c.much(taken, all-h.Bytes):
			return fmt.Sprintf("its min_size would let class %s displace %s of the %s of other classes on this node", class.Name, Size(taken), Size(all-h.Bytes))
		}
	}
	return ""
}
