package fleet

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/dustin/go-humanize/english"
	"golang.org/x/sync/errgroup"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/objects"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/internal/versions"
	"github.com/vatd-project/vatd/daemon/internal/wake"
)

const (
	// A round comes every busyRound while a vat is behind, and otherwise every idleRound.
	busyRound, idleRound = 200 * time.Millisecond, time.Second
	// The register is compared with the notes when they change, and so often while a gap is open or while none is.
	tidyOpenGaps, tidyNoGaps = 5 * time.Second, 10 * time.Minute
	// A name that stays unsettled is looked at again after twice the pause, up to
	// maxRecheck; or longer if there are so many that each would get less than recheckCost.
	maxRecheck, recheckCost = 4 * time.Second, 10 * time.Millisecond
	// reviewers is how many names are searched for at once, and reviewBatch how many in one round.
	reviewers, reviewBatch = 8, 4096
	// maxWatched bounds the names without a note that are kept under an alert.
	maxWatched = 1000
	// strangerMemory is how long a note waits for a vat that is in no configuration. etcd may have lost its node.
	strangerMemory = 7 * 24 * time.Hour
)

// A Settler removes the copies that this node's notes have superseded, as their
// vats come back, and raises an alert for each name that it cannot bring down to one version.
type Settler struct {
	Vats    *vats.Set
	Peers   *Peers
	Objects *objects.Local
	Finder  *Finder
	Gaps    *versions.Gaps
	Alerts  *event.Alerts

	mu      sync.Mutex
	pending map[recheckKey]recheck
	tidyDue map[string]time.Time // by witness
}

// A recheckKey is a name, and the witness of its note; "" for a name that a reader has found in several versions.
type recheckKey struct{ witness, path string }

// A recheck is a name that has to be looked at again.
type recheck struct {
	due     time.Time
	pause   time.Duration
	trouble string // "" if it only waits for a vat
}

// Watch has a name looked at that was found in several versions.
func (s *Settler) Watch(path string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, known := s.pending[recheckKey{path: path}]; !known && len(s.pending) < maxWatched {
		s.setLocked(recheckKey{path: path}, recheck{})
	}
}

func (s *Settler) setLocked(key recheckKey, r recheck) {
	if s.pending == nil {
		s.pending = map[recheckKey]recheck{}
	}
	s.pending[key] = r
}

// noteGaps says that a witness may have opened gaps.
func (s *Settler) noteGaps(witness string) { s.tidyWithin(witness, idleRound) }

func (s *Settler) tidyWithin(witness string, wait time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if due := time.Now().Add(wait); due.Before(s.tidyDue[witness]) {
		s.tidyDue[witness] = due
	}
}

// Run works until ctx ends.
func (s *Settler) Run(ctx context.Context) {
	for pause := busyRound; wake.After(ctx, pause, nil); {
		var books []*versions.Book
		for _, k := range s.Vats.Current().Keepers {
			if book := s.Objects.Shelf.Book(ctx, k.Keeper); book != nil && objects.Reachable(k) && k.BlockedFor() < keeper.SlowAfter {
				books = append(books, book)
			}
		}
		pause = idleRound
		for _, book := range books {
			if book.Len() > 0 {
				pause = busyRound
				s.settleNotes(ctx, book)
			}
			_ = book.Save() // the next round tries again
			s.tidy(ctx, book)
		}
		s.recheckWatched(ctx)
		s.raiseAlerts(books)
	}
}

func (s *Settler) tidy(ctx context.Context, book *versions.Book) {
	s.mu.Lock()
	due := !s.tidyDue[book.Vat()].After(time.Now())
	if due {
		if s.tidyDue == nil {
			s.tidyDue = map[string]time.Time{}
		}
		s.tidyDue[book.Vat()] = time.Now().Add(tidyNoGaps)
	}
	s.mu.Unlock()
	if !due {
		return
	}
	open, err := s.Gaps.Tidy(ctx, book)
	if err != nil {
		s.tidyWithin(book.Vat(), 0)
	} else if open {
		s.tidyWithin(book.Vat(), tidyOpenGaps)
	}
}

// settleNotes reviews the notes that list a vat which is back.
func (s *Settler) settleNotes(ctx context.Context, book *versions.Book) {
	before, back, strangers := book.Behind(), map[string]bool{}, map[string]bool{}
	for name := range before {
		if known, reachable := s.Peers.presence(name); reachable {
			back[name] = true
		} else if !known {
			strangers[name] = true
		}
	}
	if len(back)+len(strangers) == 0 {
		return
	}
	crowded, now, taken := book.Len() > maxNotes/2, time.Now(), 0
	awaited := func(n versions.Note, name string) bool {
		return strangers[name] && !crowded && now.Sub(time.Unix(0, n.Began)) < strangerMemory
	}
	s.mu.Lock()
	notes := book.Select(func(n versions.Note) bool {
		ready := taken < reviewBatch && !s.pending[recheckKey{n.Witness, string(n.Path)}].due.After(now) &&
			slices.ContainsFunc(n.Behind, func(name string) bool { return back[name] || strangers[name] && !awaited(n, name) })
		if ready {
			taken++
		}
		return ready
	})
	s.mu.Unlock()
	var group errgroup.Group
	group.SetLimit(reviewers)
	for i, n := range notes {
		group.Go(func() error {
			notes[i] = s.review(ctx, n, func(name string) bool { return awaited(n, name) })
			return nil
		})
	}
	_ = group.Wait() // none fails
	if ctx.Err() == nil && book.Update(notes) == nil && len(book.Behind()) != len(before) {
		s.tidyWithin(book.Vat(), 0)
	}
}

func (s *Settler) troubleOf(key recheckKey) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.pending[key].trouble
}

// postpone has a name looked at later if again is set, and otherwise forgets it.
func (s *Settler) postpone(key recheckKey, trouble string, again bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !again {
		delete(s.pending, key)
		return
	}
	pause := min(2*s.pending[key].pause+busyRound/2, max(maxRecheck, time.Duration(len(s.pending))*recheckCost))
	s.setLocked(key, recheck{time.Now().Add(pause), pause, trouble})
}

// recheckWatched looks again at the names that readers have found in several versions.
func (s *Settler) recheckWatched(ctx context.Context) {
	s.mu.Lock()
	pending := maps.Clone(s.pending)
	s.mu.Unlock()
	for key, r := range pending {
		if _, configured := s.Vats.Current().Keeper(key.witness); key.witness != "" && !configured {
			s.postpone(key, "", false)
		}
		if key.witness != "" || r.due.After(time.Now()) || ctx.Err() != nil {
			continue
		}
		found := s.Finder.search(ctx, requestFor(key.path))
		busy := found.writing || found.here.Writing
		if !busy {
			r.trouble = describeDoubt(key.path, &found)
		}
		s.postpone(key, r.trouble, busy || r.trouble != "")
	}
}

func (s *Settler) raiseAlerts(books []*versions.Book) {
	var first, message string
	names := map[string]bool{}
	s.mu.Lock()
	for key, r := range s.pending {
		if r.trouble != "" {
			names[key.path], first = true, min(cmp.Or(first, r.trouble), r.trouble)
		}
	}
	s.mu.Unlock()
	if len(names) > 0 {
		message = fmt.Sprintf("%s more than one version. For example, %s. To settle one, %s", english.Plural(len(names), "name has", "names have"), first, conflictRemedy)
	}
	s.Alerts.Set(event.CopiesUnsettled, "", message)
	for _, book := range books {
		s.Alerts.Set(event.PutsMissed, book.Vat(), s.describeMissed(book))
	}
}

func (s *Settler) describeMissed(book *versions.Book) string {
	var missed []string
	for name, count := range book.Behind() {
		if known, _ := s.Peers.presence(name); name == versions.AnyVat {
			missed = append(missed, fmt.Sprintf("%s that other nodes", english.Plural(count, "put", "")))
		} else if known {
			missed = append(missed, fmt.Sprintf("%s that vat %s", english.Plural(count, "put", ""), name))
		}
	}
	if len(missed) == 0 {
		return ""
	}
	slices.Sort(missed)
	message := "it has the only record of " + strings.Join(missed, " missed, and of ") + " missed; keep it running until those vats are back and this has ended"
	if book.Len() >= maxNotes {
		message += ". The record is full, so a name that is used again without --overwrite goes by its dates"
	}
	return message
}

// presence says, from memory, whether a vat is in the cluster at all, and whether it is worth asking.
func (p *Peers) presence(name string) (known, reachable bool) {
	others := p.All()
	if k, local := p.Vats.Current().Keeper(name); local {
		return true, objects.Reachable(k)
	} else if name == versions.AnyVat {
		return true, !slices.ContainsFunc(others.Nodes, func(n Node) bool { return n.client == nil || n.client.Down() != nil })
	}
	v := others.vat(name)
	if v == nil {
		return false, false
	}
	away := []api.State{api.StateMissing, api.StateWrongDisk, api.StateFailed, api.StateStalled}
	return true, v.Owner.client != nil && v.Owner.client.Down() == nil && !slices.Contains(away, api.State(v.State))
}

func (p *Peers) reachable(vat string) bool {
	_, reachable := p.presence(vat)
	return reachable
}

// CheckDispensable fails while a vat has the only record of an overwrite that another has missed.
// A drain does not move notes, and without them the older copy would pass for the object.
func (s *Settler) CheckDispensable(ctx context.Context, k *keeper.Keeper) error {
	book := s.Objects.Shelf.Book(ctx, k)
	if book == nil {
		return nil
	}
	for _, n := range book.Select(func(n versions.Note) bool { return n.Overwrite }) {
		for _, name := range n.Behind {
			if known, _ := s.Peers.presence(name); known && name != k.Name() {
				return fmt.Errorf("it has the only record that %q was overwritten, and vat %s may have the older version; keep it until the alert %s ends",
					n.Path, name, event.PutsMissed.Name)
			}
		}
	}
	return nil
}
