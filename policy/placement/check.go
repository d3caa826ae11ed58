package placement

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/vatd-project/vatd/policy/retention"
)

// StateError says what is wrong with a State.
type StateError struct {
	// Path leads to the part at fault, by JSON keys and list indices. It is
	// empty if the state as a whole is at fault.
	Path    []string
	problem string
}

func (e *StateError) Error() string { return e.problem }

const (
	maxVats      = 10_000
	maxColumns   = 10_000_000
	maxQuantity  = 1e24
	minReadLimit = 1 / maxQuantity
)

// invalidf blames the part of the state at a path like "vats[2].capacity",
// and starts the message with it.
func invalidf(path, format string, args ...any) error {
	steps := strings.FieldsFunc(path, func(r rune) bool { return r == '.' || r == '[' || r == ']' })
	return &StateError{steps, strings.TrimSpace(path + " " + fmt.Sprintf(format, args...))}
}

func element(list string, index int) string { return fmt.Sprintf("%s[%d]", list, index) }

// field is a number of the state and the most that it may be.
type field struct {
	name        string
	value, most float64
}

func optional(name string, value *float64, most float64) field {
	if value == nil {
		return field{name, 0, most}
	}
	return field{name, *value, most}
}

// checkFields checks the numbers of list[index], or of the object list if index is negative.
func checkFields(list string, index int, fields ...field) error {
	for _, f := range fields {
		if f.value >= 0 && f.value <= f.most {
			continue
		}
		if index >= 0 {
			list = element(list, index) + "."
		}
		return invalidf(list+f.name, "is %g; use a number from 0 to %g", f.value, f.most)
	}
	return nil
}

// names finds vats or classes by name.
type names struct {
	list  string
	index map[string]int32
	last  string // rows come in runs of one name
	found int32
}

func newNames(list string, size int) *names {
	return &names{list: list, index: make(map[string]int32, size)}
}

func (n *names) add(name string) error {
	i := len(n.index)
	if name == "" {
		return invalidf(element(n.list, i), "has no name; give it one")
	}
	if first, taken := n.index[name]; taken {
		return invalidf(element(n.list, i), "and %s are both named %q; rename one", element(n.list, int(first)), name)
	}
	n.index[name] = int32(i)
	return nil
}

// find looks up a name that list[index] uses.
func (n *names) find(name, list string, index int) (int32, error) {
	if name != n.last || name == "" {
		found, ok := n.index[name]
		if !ok {
			return 0, invalidf(element(list, index), "names %q, which is not in %q; correct the name or add it there", name, n.list)
		}
		n.last, n.found = name, found
	}
	return n.found, nil
}

// read checks the state and resolves its names.
func (m *model) read(s State) error {
	if err := checkFields("", -1, field{"alpha", s.Alpha, 1}, field{"hedge", s.Hedge, 1}, optional("max_share_change", s.MaxShareChange, 1)); err != nil {
		return err
	}
	if len(s.Vats) > maxVats {
		return invalidf("vats", "has %d entries, more than the limit of %d; solve them in groups", len(s.Vats), maxVats)
	}
	vats, classes := newNames("vats", len(s.Vats)), newNames("classes", len(s.Classes))
	m.alpha, m.vats, m.classes = s.Alpha, make([]vat, len(s.Vats)), make([]class, len(s.Classes))
	for i, v := range s.Vats {
		if err := cmp.Or(vats.add(v.Name), checkFields("vats", i,
			field{"capacity", v.Capacity, maxQuantity}, field{"read_limit", v.ReadLimit, maxQuantity}, field{"fixed_load", v.FixedLoad, maxQuantity},
			field{"undeletable", v.Undeletable, maxQuantity}, field{"write_limit", v.WriteLimit, maxQuantity})); err != nil {
			return err
		}
		if v.ReadLimit > 0 && v.ReadLimit < minReadLimit {
			return invalidf(element("vats", i)+".read_limit", "is %g; use at least %g, or 0 for none", v.ReadLimit, minReadLimit)
		}
		m.vats[i] = vat{Vat: v, usable: max(v.Capacity-v.Undeletable, 0), load: v.FixedLoad}
	}
	for i, c := range s.Classes {
		if err := cmp.Or(classes.add(c.Name), checkFields("classes", i, field{"incoming", c.Incoming, maxQuantity},
			field{"value", c.Value, retention.MaxValue}, field{"read_rate", c.ReadRate, maxQuantity},
			optional("new_read_rate", c.NewReadRate, maxQuantity))); err != nil {
			return err
		}
		accepts := make([]int32, len(c.Vats))
		for k, name := range c.Vats {
			var err error
			if accepts[k], err = vats.find(name, "classes", i); err != nil {
				return err
			}
		}
		slices.Sort(accepts)
		m.classes[i] = class{Class: c, accepts: slices.Compact(accepts), newRate: *cmp.Or(c.NewReadRate, &s.Classes[i].ReadRate)}
	}
	if err := m.readStored(s.Stored, vats, classes); err != nil {
		return err
	}
	if err := m.readPrevious(s); err != nil {
		return err
	}
	return m.readMovement(s.Movement, vats)
}

func (m *model) readStored(stored []Stored, vats, classes *names) error {
	homes, counts := make([]int32, len(stored)), make([]int, len(m.vats))
	for i := range stored {
		var err error
		if homes[i], err = vats.find(stored[i].Vat, "stored", i); err != nil {
			return err
		}
		counts[homes[i]]++
	}
	pieces := make([]piece, len(stored))
	for v, n := range counts {
		m.vats[v].pieces, pieces = pieces[:0:n], pieces[n:]
	}
	for i, s := range stored {
		c, err := classes.find(s.Class, "stored", i)
		if err != nil {
			return err
		}
		if err := checkFields("stored", i, field{"value", s.Value, retention.MaxValue}, field{"bytes", s.Bytes, maxQuantity}); err != nil {
			return err
		}
		if v := &m.vats[homes[i]]; s.Bytes > 0 {
			v.pieces = append(v.pieces, piece{class: c, value: s.Value, bytes: s.Bytes})
		}
	}
	return nil
}

// readPrevious turns the last shares into bounds. Shares of vats that a class
// can no longer use are first handed to its other vats, in proportion.
func (m *model) readPrevious(s State) error {
	for i := range m.classes {
		c := &m.classes[i]
		previous := s.Previous[c.Name]
		if len(previous) == 0 {
			continue
		}
		for _, name := range slices.Sorted(maps.Keys(previous)) {
			if share := previous[name]; !(share >= 0 && share <= 1+1e-9) {
				return invalidf("previous_shares", "gives class %q on vat %q a share of %g; use a number from 0 to 1", c.Name, name, share)
			}
		}
		total := 0.0
		for _, v := range c.accepts {
			total += previous[m.vats[v].Name]
		}
		if s.MaxShareChange == nil || total == 0 {
			continue
		}
		for _, v := range c.accepts {
			share := previous[m.vats[v].Name] / total
			c.bounds = append(c.bounds, bounds{max(share-*s.MaxShareChange, 0), min(share+*s.MaxShareChange, 1)})
		}
	}
	return nil
}

func (m *model) readMovement(movement *Movement, vats *names) error {
	if movement == nil {
		return nil
	}
	if err := checkFields("movement.", -1, field{"cost", movement.Cost, maxQuantity},
		optional("limit", movement.Limit, maxQuantity), optional("pair_limit", movement.PairLimit, maxQuantity)); err != nil {
		return err
	}
	const list = "movement.pairs"
	m.pairs = make(map[[2]int32]Pair, len(movement.Pairs))
	for i, p := range movement.Pairs {
		from, fromErr := vats.find(p.From, list, i)
		to, toErr := vats.find(p.To, list, i)
		if err := cmp.Or(fromErr, toErr,
			checkFields(list, i, field{"cost", p.Cost, maxQuantity}, optional("limit", p.Limit, maxQuantity))); err != nil {
			return err
		}
		if from == to {
			return invalidf(element(list, i), "leads from %q to itself; remove it", p.From)
		}
		if _, taken := m.pairs[[2]int32{from, to}]; taken {
			return invalidf(element(list, i), "repeats the pair from %q to %q; keep one", p.From, p.To)
		}
		m.pairs[[2]int32{from, to}] = p
	}
	if movement.Limit == nil || *movement.Limit > 0 {
		m.movement = movement
	}
	return nil
}
