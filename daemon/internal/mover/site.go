package mover

import (
	"math"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/policy/placement"
	"github.com/vatd-project/vatd/policy/retention"
)

// A Survey is the vats that data could go to.
type Survey struct {
	Sites   []Site
	Missing []string // nodes that did not answer
}

// A Site is a vat as a target of moves.
type Site struct {
	Name    string    `json:"name"`
	Node    string    `json:"node"`
	State   api.State `json:"state"`
	Open    bool      `json:"open"`
	Room    int64     `json:"room"`
	Classes []string  `json:"classes"` // that it accepts, sorted
	// Deletable[i] is the bytes that are worth from i−1 up to i, and that nothing protects.
	Deletable []int64 `json:"deletable"`
}

// Describe makes a Site of one of this node's vats, from memory.
func Describe(cfg *config.Config, st keeper.Status, now time.Time) Site {
	site := Site{Name: st.Name, Node: cfg.Node.Name, State: st.State, Open: st.Open, Room: max(st.Room, 0),
		Deletable: make([]int64, retention.MaxValue+1)}
	for i := range cfg.Classes {
		if c, conf := &cfg.Classes[i], cfg.Vat(st.Name); conf != nil && c.Accepts(st.Name, conf.Labels) {
			site.Classes = append(site.Classes, c.Name)
		}
	}
	slices.Sort(site.Classes)
	for lot := range rules.Lots(cfg, st.Totals, now) {
		if lot.Keep == 0 {
			site.Deletable[int(math.Ceil(lot.Value))] += lot.Bytes
		}
	}
	return site
}

// Accepts reports whether the vat may store a class.
func (s *Site) Accepts(class string) bool {
	_, found := slices.BinarySearch(s.Classes, class)
	return found
}

// take books up to bytes, in free room and then in the place of data that is worth less than below.
func (s *Site) take(bytes int64, below float64) (taken, displaced int64) {
	taken = min(bytes, s.Room)
	s.Room -= taken
	for value := 0; value < len(s.Deletable) && float64(value) < below; value++ {
		part := min(bytes-taken, s.Deletable[value])
		s.Deletable[value], taken, displaced = s.Deletable[value]-part, taken+part, displaced+part
	}
	return taken, displaced
}

// PlacementOrder turns a move of the placement LP, which names data by its value, into one that names it by its date.
func PlacementOrder(class *config.Class, st keeper.Status, move placement.Move, now time.Time) (Order, bool) {
	part := Part{Oldest: math.MaxInt64, Newest: math.MinInt64, Bytes: int64(move.Bytes)}
	for _, g := range st.Totals.Groups {
		if g.Class != class.Name || g.Held || g.JustArrived || g.Mixed {
			continue
		}
		for _, span := range g.Spans {
			class.Spread(now.Sub(time.Unix(0, span.Newest)), now.Sub(time.Unix(0, span.Oldest)), float64(span.Bytes), func(value, _ float64) {
				if value >= move.MinValue && value <= move.MaxValue {
					part.Oldest, part.Newest = min(part.Oldest, span.Oldest), max(part.Newest, span.Newest)
				}
			})
		}
	}
	return Order{Kind: api.MovePlacement, Class: class.Name, From: move.From, To: move.To, Parts: []Part{part}, Start: now},
		part.Oldest <= part.Newest && part.Bytes > 0
}
