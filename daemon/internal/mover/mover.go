// Package mover runs a node's moves: SMARTMIG's plans, those of the placement LP,
// drains, spill-over and tiers. It picks the files and their targets, and has package transfer move
// them. Each vat sends one batch at a time, on a goroutine of its own, so that
// a disk that hangs stops no other. It keeps its state in one table of the store.
package mover

import (
	"context"
	"crypto/rand"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/transfer"
	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/store"
)

// Host is the node that a mover runs on.
type Host interface {
	transfer.Host
	Now() time.Time
	// Survey describes the vats of all nodes, without their workloads.
	Survey(ctx context.Context) Survey
	// Peer reaches the node that has a vat, which may be this one.
	Peer(ctx context.Context, vat string) (transfer.Peer, error)
	// Shifted says that data has left a vat or come to it, so its past load says little.
	Shifted(vat string)
	// Unsettled says why some of a vat's files may be on another vat too, or with nil that none is.
	Unsettled(vat string, why error)
	// CheckDispensable says why a vat that has been emptied must not be taken away yet.
	CheckDispensable(ctx context.Context, k *keeper.Keeper) error
}

// An Order asks for data to be moved.
type Order struct {
	Kind  api.MoveKind `json:"kind"`
	Class string       `json:"class,omitempty"`
	From  string       `json:"from"`
	To    string       `json:"to,omitempty"`
	// Parts say which files, and how much of them. A drain has none.
	Parts []Part    `json:"parts,omitempty"`
	Start time.Time `json:"start"`
	// Speeds are bytes a second, for each Step seconds from Start on.
	Speeds []float64 `json:"speeds,omitempty"`
	Step   float64   `json:"step,omitempty"`
	// Expected is the utilisation of From that the speeds allow for.
	Expected float64 `json:"expected,omitempty"`
	Delete   bool    `json:"delete,omitempty"`
}

// A Part is up to Bytes of the files written from Oldest to Newest, in Unix nanoseconds.
type Part struct {
	Oldest int64 `json:"oldest"`
	Newest int64 `json:"newest"`
	Bytes  int64 `json:"bytes"`
	// Among, if it is more than Bytes, is all that those files hold. An even sample of them then moves, and not the oldest.
	Among int64 `json:"among,omitempty"`
}

// A job is an order and its progress. Its fields are under the mover's lock.
type job struct {
	Order Order    `json:"order"`
	Move  api.Move `json:"move"`

	copying int64 // bytes of the batch in flight
	stop    context.CancelFunc
	retry   time.Duration // how long an incomplete drain rests
}

// saved is what a restart goes on from.
type saved struct {
	Jobs     []*job            `json:"jobs"`
	Draining []string          `json:"draining"`
	Arrivals []Arrival         `json:"arrivals"`
	Intents  []transfer.Intent `json:"intents"`
}

const endedKept = 100

// A Mover is safe for concurrent use.
type Mover struct {
	host  Host
	store *store.Store
	log   *slog.Logger
	wake  wake.Signal
	// Receiver takes in what other vats send.
	Receiver *transfer.Receiver
	// spilledIn is told of each class that spill-over brings.
	spilledIn func(class, from, to string)

	writing sync.Mutex // keeps saves in order, and mu free while the store works
	mu      sync.Mutex
	saved
	busy     map[string]bool // the vats that have a goroutine
	standing []*job          // the spiller's
}

// Open reads the moves of the last run.
func Open(host Host, s *store.Store, log *slog.Logger) (*Mover, error) {
	m := &Mover{host: host, store: s, log: log, wake: wake.NewSignal(), busy: map[string]bool{}}
	m.Receiver = &transfer.Receiver{Host: host, Arrived: m.arrived}
	var err error
	m.saved, _, err = m.table().Get("state")
	for _, j := range m.Jobs {
		if j.Move.State == api.MoveRunning {
			j.Move.State, j.Move.Rate = api.MoveWaiting, 0
		}
	}
	return m, err
}

func (m *Mover) table() store.Table[saved] { return store.NewTable[saved](m.store, "moves") }

// change edits the state, and returns once that is stored.
func (m *Mover) change(edit func()) error {
	m.writing.Lock()
	defer m.writing.Unlock()
	m.mu.Lock()
	edit()
	state, ended := saved{Draining: slices.Clone(m.Draining), Arrivals: slices.Clone(m.Arrivals), Intents: slices.Clone(m.Intents)}, 0
	for _, j := range slices.Backward(m.Jobs) {
		if j.Move.State.Ended() && !m.retriesLocked(j) {
			ended++
			if ended > endedKept {
				j.Move.ID = ""
				continue
			}
		}
		state.Jobs = append(state.Jobs, &job{Order: j.Order, Move: j.Move})
	}
	slices.Reverse(state.Jobs)
	m.Jobs = slices.DeleteFunc(m.Jobs, func(j *job) bool { return j.Move.ID == "" })
	m.mu.Unlock()
	return m.table().Put("state", state)
}

// update edits what a restart can do without.
func (m *Mover) update(edit func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	edit()
}

// Record implements transfer.Journal.
func (m *Mover) Record(intent transfer.Intent) error {
	return m.change(func() { m.Intents = append(without(m.Intents, intent), intent) })
}

// Drop implements transfer.Journal.
func (m *Mover) Drop(intent transfer.Intent) error {
	return m.change(func() { m.Intents = without(m.Intents, intent) })
}

func without(intents []transfer.Intent, intent transfer.Intent) []transfer.Intent {
	return slices.DeleteFunc(intents, func(i transfer.Intent) bool { return i.Token == intent.Token })
}

func (m *Mover) addLocked(o Order, bytes int64) *job {
	j := &job{Order: o, Move: api.Move{ID: strings.ToLower(rand.Text()[:8]), Kind: o.Kind, Node: m.host.Config().Node.Name,
		Class: o.Class, From: o.From, To: o.To, State: api.MoveWaiting, Start: o.Start.UTC(), Bytes: bytes}}
	m.Jobs = append(m.Jobs, j)
	return j
}

// Replace puts the orders of a new plan in the place of the jobs of that kind
// which have not begun. It leaves out those that would undo a recent move.
func (m *Mover) Replace(kind api.MoveKind, orders []Order) (moves []api.Move, err error) {
	pending := func(j *job) bool {
		return j.Order.Kind == kind && j.Move.State == api.MoveWaiting && j.stop == nil && j.Move.MovedFiles == 0
	}
	news := len(orders) > 0
	m.update(func() { news = news || slices.ContainsFunc(m.Jobs, pending) })
	if !news {
		return nil, nil
	}
	defer m.wake.Send()
	err = m.change(func() {
		m.Jobs = slices.DeleteFunc(m.Jobs, pending)
		for _, o := range orders {
			taken := slices.ContainsFunc(m.Jobs, func(j *job) bool {
				return j.Move.State == api.MoveRunning && j.Order.From == o.From && j.Order.Class == o.Class
			})
			if rest := m.restLocked(o.From, o.Class); o.Kind == kind && !taken && !rest.Pinned && !slices.Contains(rest.NotTo, o.To) {
				bytes := int64(0)
				for _, p := range o.Parts {
					bytes += p.Bytes
				}
				moves = append(moves, m.addLocked(o, bytes).Move)
			}
		}
	})
	return moves, err
}

// Moves lists the jobs, oldest first.
func (m *Mover) Moves() []api.Move {
	m.mu.Lock()
	defer m.mu.Unlock()
	moves := make([]api.Move, len(m.Jobs)+len(m.standing))
	for i, j := range slices.Concat(m.Jobs, m.standing) {
		moves[i] = j.Move
		moves[i].MovedBytes += j.copying
		moves[i].Bytes = max(moves[i].Bytes, moves[i].MovedBytes)
	}
	return moves
}

// Cancel ends the jobs that chosen picks. A batch that is being published is finished first.
func (m *Mover) Cancel(why string, chosen func(api.Move) bool) (moves []api.Move, err error) {
	live := func(j *job) bool { return (!j.Move.State.Ended() || m.retriesLocked(j)) && chosen(j.Move) }
	found := false
	if m.update(func() { found = slices.ContainsFunc(m.Jobs, live) }); !found {
		return nil, nil
	}
	err = m.change(func() {
		for _, j := range m.Jobs {
			if live(j) {
				m.endLocked(j, api.MoveCancelled, why)
				moves = append(moves, j.Move)
			}
		}
	})
	return moves, err
}

func (m *Mover) endLocked(j *job, state api.MoveState, detail string) {
	j.Move.State, j.Move.Detail, j.Move.End, j.Move.Rate, j.copying = state, detail, m.host.Now().UTC(), 0, 0
	if j.stop != nil {
		j.stop()
	}
}
