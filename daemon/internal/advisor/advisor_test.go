package advisor

import (
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/mover"
	"github.com/vatd-project/vatd/daemon/internal/outlook"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/policy/device"
	"github.com/vatd-project/vatd/store"
)

const threeVats = `
[[vat]]
name = "a"
path = "/a"
[[vat]]
name = "b"
path = "/b"
[[vat]]
name = "c"
path = "/c"
[[class]]
name = "video"
curve = { shape = "constant", initial = 50 }
slo = "50ms"
`

const hotBytes, hotRequests = 4e9, 170

// A scene is three disks that serve about 100 requests a second. The first holds all the data: much that
// is old and unread, and some that is two hours old and read more than one disk can bear.
type scene struct {
	now    time.Time
	locals []Local
	rest   mover.Rest
}

func newScene() *scene {
	s := &scene{now: time.Now()}
	for _, name := range []string{"a", "b", "c"} {
		status := keeper.Status{VatStatus: api.VatStatus{Name: name, State: api.StateOK}, Totals: &store.Totals{}, Open: true, Room: 1e12}
		s.locals = append(s.locals, Local{Status: status, Model: &device.Model{Seek: 0.01, Bandwidth: 100e6}})
	}
	s.heat(2*time.Hour, 2*time.Hour+time.Minute)
	return s
}

// heat gives the hot data those ages.
func (s *scene) heat(youngest, oldest time.Duration) {
	date := func(age time.Duration) int64 { return s.now.Add(-age).UnixNano() }
	spans := []store.Span{{Oldest: date(50 * time.Hour), Newest: date(49 * time.Hour), Files: 1e5, Bytes: 100 * hotBytes},
		{Oldest: date(oldest), Newest: date(youngest), Files: 1000, Bytes: hotBytes}}
	s.locals[0].Totals.Groups = []store.Group{{Label: store.Label{Class: "video"}, Files: 101e3, Bytes: 101 * hotBytes, Spans: spans}}
	var reads readload.Reads
	reads.ByAge[readload.BandOf(youngest)] = readload.Flow{Requests: hotRequests, Bytes: hotRequests * 4096}
	s.locals[0].Level.Reads = map[string]readload.Reads{"video": reads}
}

func (s *scene) decide(t *testing.T) (api.Migration, []mover.Order) {
	t.Helper()
	cfg, err := config.Parse("test", []byte(threeVats))
	if err != nil {
		t.Fatal(err)
	}
	vats := Describe(cfg, s.locals, outlook.New(Step, Steps), func(string, string) mover.Rest { return s.rest }, s.now)
	m, orders, err := Decide(vats, 100e6, true, s.now)
	if err != nil {
		t.Fatal(err)
	}
	return m, orders[cfg.Node.Name]
}

func TestAHotSpotIsSpread(t *testing.T) {
	s := newScene()
	m, orders := s.decide(t)
	hot := map[string]float64{"a": hotBytes}
	for _, o := range orders {
		for _, part := range o.Parts {
			if age := s.now.Sub(time.Unix(0, part.Oldest)); age > 3*time.Hour {
				t.Errorf("data that is %s old moves, though nobody reads it", age)
			}
			hot[o.From], hot[o.To] = hot[o.From]-float64(part.Bytes), hot[o.To]+float64(part.Bytes)
		}
	}
	// With fixed service times of 10 ms, the mean response time is 50 ms at 89 requests a second.
	for vat, bytes := range hot {
		if requests := hotRequests * bytes / hotBytes; requests > 88 {
			t.Errorf("vat %s is left with %.0f requests a second: %s", vat, requests, m.Reason)
		}
	}
}

func TestTheReasonWhyNothingMoves(t *testing.T) {
	for want, change := range map[string]func(s *scene){
		"no vat has a device model":                           func(s *scene) { s.locals[0].Model, s.locals[1].Model, s.locals[2].Model = nil, nil, nil },
		"forecast to break on the vats that have a device":    func(s *scene) { s.locals[0].Model = nil },
		"is accepted by no other vat that has a device model": func(s *scene) { s.locals[1].Model, s.locals[2].Model = nil, nil },
		"finds no room":        func(s *scene) { s.locals[1].Room, s.locals[2].Room = 0, 0 },
		"class video rests":    func(s *scene) { s.rest = mover.Rest{Pinned: true, Why: "rests"} },
		"does not go back yet": func(s *scene) { s.rest.NotTo = []string{"b", "c"} },
		"cannot go to vat b, which is draining": func(s *scene) {
			s.locals = s.locals[:2]
			s.locals[1].Open, s.locals[1].State = false, api.StateDraining
		},
		"would overload each vat that has room": func(s *scene) {
			for i := range s.locals[1:] {
				s.locals[1+i].Level = Level{Unclassed: readload.Flow{Requests: 90, Bytes: 90 * 4096}, Busy: 0.9}
			}
		},
		"is read while it is new": func(s *scene) {
			s.heat(0, 4*time.Second)
			s.locals[0].Level.Writes = map[string]readload.Flow{"video": readload.Bulk(hotBytes / 4)}
		},
	} {
		s := newScene()
		change(s)
		if m, orders := s.decide(t); len(orders) > 0 || !strings.Contains(m.Reason, want) {
			t.Errorf("%d moves, because %s; want none, and %q", len(orders), m.Reason, want)
		}
	}
}
