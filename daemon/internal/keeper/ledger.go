package keeper

import (
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/policy/retention"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// room is a vat's space as last measured, before reservations.
type room struct {
	capacity, headroom int64
	block              int64
	quota              int64 // free under the vat's capacity; unbounded if it has the whole file system
	disk               int64 // free on the file system, counting drafts as free: their claims cover them
	pending            int64 // deleted, and still to reach disk
	doubtful           int64 // taken from quota by an unfinished scan
	inodes             int64 // free, less the headroom in inodes
	freeInodes         int64
}

const unbounded = math.MaxInt64 / 4

// A shortage is what has to be freed, in each of three measures.
type shortage struct{ quota, disk, inodes int64 }

func (s shortage) any() bool    { return s.quota > 0 || s.disk > 0 || s.inodes > 0 }
func (s shortage) bytes() int64 { return max(s.quota, s.disk) }

// shortage is what must go to leave the headroom free beside wanted bytes.
func (r room) shortage(wanted int64) shortage {
	return shortage{wanted + r.headroom - r.quota - r.doubtful, wanted + r.headroom - r.disk - r.pending, -r.inodes}
}

// free is what can be written this instant.
func (r room) free() int64 { return min(r.quota, r.disk) }

// A ladder holds the deletable bytes that are surely worth no more than each half point.
type ladder [2*retention.MaxValue + 1]int64

func (l *ladder) upTo(value float64) int64 { return l[int(2*value)] }

// ledger is what other goroutines may know of the vat, and what they have been promised.
type ledger struct {
	mu        sync.Mutex
	status    Status
	room      room
	ladder    ladder
	mayDelete bool

	claimed   int64 // by Claims
	drafted   int64 // of that, already written
	writes    int64 // the Claims that have been given room, each of which takes an inode
	promised  int64 // to writers that were handed a directory
	promises  map[string][]promise
	landed    []landing
	aimed     map[uint64]*Claim        // by the inode of a draft that is about to get its name
	dirs      map[string]*config.Class // made ready for it; a reload makes new classes
	handed    map[string]time.Time     // kept from pruning until then
	avoidTill time.Time
	avoidWhy  string
	draining  bool
}

// A promise is room kept for a class until its files grow by that much, or its time is up.
type promise struct {
	bytes int64
	until time.Time
}

// A landing is a path that vatd itself has just changed, and the claim that covered it.
type landing struct {
	path  string
	claim *Claim
}

// settlement is what the index has taken in since the ledger was last brought up to date.
type settlement struct {
	claims []*Claim
	grown  map[string]int64
}

func (s *settlement) grow(class string, bytes int64) {
	if s.grown == nil {
		s.grown = map[string]int64{}
	}
	s.grown[class] += bytes
}

func (l *ledger) init() {
	l.promises, l.dirs, l.handed = map[string][]promise{}, map[string]*config.Class{}, map[string]time.Time{}
	l.aimed = map[uint64]*Claim{}
	l.status = Status{VatStatus: api.VatStatus{State: api.StateScanning, Detail: "it is being opened"}, Totals: &store.Totals{}}
}

func (l *ledger) reserved() int64 { return l.claimed + l.promised }

// takeLanded has this turn look at what has landed, and settle its claims.
func (k *Keeper) takeLanded() {
	l := &k.ledger
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, landed := range l.landed {
		k.stale[landed.path] = true
		k.meet(landed.claim)
	}
	l.landed = nil
}

// meetClaims settles the claims whose files have been seen before they landed.
// Counting both would delete a file's worth too much.
func (k *Keeper) meetClaims(seen []sighting) {
	k.ledger.mu.Lock()
	defer k.ledger.mu.Unlock()
	for i := 0; i < len(seen) && len(k.ledger.aimed) > 0; i++ {
		if c := k.ledger.aimed[seen[i].info.Inode]; c != nil {
			c.indexed = seen[i].info.Bytes
			k.meet(c)
		}
	}
}

func (k *Keeper) meet(c *Claim) {
	if !c.met {
		c.met, k.settled.claims = true, append(k.settled.claims, c)
	}
}

// forgetDirs has the directories at and below the roots made ready anew.
func (l *ledger) forgetDirs(roots ...string) {
	if len(roots) == 0 {
		return
	}
	slices.Sort(roots)
	l.mu.Lock()
	defer l.mu.Unlock()
	maps.DeleteFunc(l.dirs, func(dir string, _ *config.Class) bool {
		for ; ; dir, _ = vat.Split(dir) {
			if _, found := slices.BinarySearch(roots, dir); found || dir == "" {
				return found
			}
		}
	})
}

// settle releases the room of what is now indexed. The lock must be held, and
// the room measured since be stored under the same hold.
func (l *ledger) settle(s settlement, ttl time.Duration) {
	now := time.Now()
	for _, c := range s.claims {
		s.grow(c.class.Name, -c.indexed) // it was not what a promise waits for
		c.release()
	}
	for class, queue := range l.promises {
		for grown := s.grown[class]; grown > 0 && len(queue) > 0; {
			part := min(grown, queue[0].bytes)
			grown, l.promised = grown-part, l.promised-part
			if queue[0] = (promise{queue[0].bytes - part, now.Add(ttl)}); queue[0].bytes == 0 {
				queue = queue[1:]
			}
		}
		queue = slices.DeleteFunc(queue, func(p promise) bool {
			if now.After(p.until) {
				l.promised -= p.bytes
			}
			return now.After(p.until)
		})
		if l.promises[class] = queue; len(queue) == 0 {
			delete(l.promises, class)
		}
	}
	for dir, until := range l.handed {
		if now.After(until) {
			delete(l.handed, dir)
			delete(l.dirs, dir)
		}
	}
}

// promise keeps room for a class. Promises made close together share an entry,
// so their number does not grow with the rate of requests.
func (l *ledger) promise(class string, bytes int64, ttl time.Duration) {
	until, queue := time.Now().Add(ttl), l.promises[class]
	l.promised += bytes
	if n := len(queue); n > 0 && until.Sub(queue[n-1].until) < ttl/32 {
		queue[n-1].bytes += bytes
	} else if bytes > 0 {
		l.promises[class] = append(queue, promise{bytes, until})
	}
}
