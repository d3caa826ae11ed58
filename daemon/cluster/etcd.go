package cluster

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/policy/placement"
)

// EtcdConfig says how to reach etcd, and how patient to be with other nodes.
type EtcdConfig struct {
	Endpoints []string
	Prefix    string // of every key; default "/vatd"
	// Credentials is called before every connection, so that renewed files are
	// picked up. Nil means none.
	Credentials func() (Credentials, error)
	// MayJoin, if set, is asked about twice a second. The node stays out of the
	// cluster, or leaves it, for as long as it returns an error.
	MayJoin func() error
	// Address is where peers reach this node.
	Address string
	// Lease is how long a silent node counts as alive, in whole seconds; default 10 s.
	Lease time.Duration
	// ReportWait is how long the leader waits for reports; default 5 s.
	ReportWait time.Duration
	// KeepHistory leaves compaction, which affects all of etcd, to someone else.
	KeepHistory bool
	// Changed, if set, is called after Status or Members may have changed. It
	// must not block, and may be called from several goroutines at once.
	Changed func()
	Log     *slog.Logger
}

// Credentials authenticate a node to etcd, and etcd to the node.
type Credentials struct {
	TLS                *tls.Config
	Username, Password string
}

const (
	// rejoinPause is the mean time between attempts to join.
	rejoinPause = 500 * time.Millisecond
	// epochWait is how long RunEpoch waits for a leader that is alive. It is far beyond any solve.
	epochWait = 10 * time.Minute
)

// Errors of Forget.
var (
	ErrUnknownNode = errors.New("no such node in the cluster")
	ErrNodeAlive   = errors.New("the node is running; drain its vats and stop it first")
)

// Etcd coordinates one node of many. Nothing that it answers from memory waits for etcd.
type Etcd struct {
	member    Member
	config    EtcdConfig
	name      string
	schedule  *schedule
	replan    wake.Signal
	announced wake.Signal
	members   atomic.Pointer[Members]
	lease     clientv3.LeaseID // the latest that was granted; for Run's goroutine

	mu      sync.Mutex
	vats    []Vat
	classes *classTable
	status  Status
	session *session // nil unless this node is a member
	last    *Plan
	solved  *Plan // the latest that this process solved, published or not
	state   placement.State
}

var _ Coordinator = (*Etcd)(nil)

// NewEtcd returns a coordinator that joins the cluster when it is run.
func NewEtcd(member Member, s Settings, config EtcdConfig) *Etcd {
	config.Prefix = asFolder(cmp.Or(config.Prefix, "/vatd"))
	config.Lease = cmp.Or(config.Lease, 10*time.Second)
	config.ReportWait = cmp.Or(config.ReportWait, 5*time.Second)
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	if config.Changed == nil {
		config.Changed = func() {}
	}
	if config.MayJoin == nil {
		config.MayJoin = func() error { return nil }
	}
	e := &Etcd{
		member: member, config: config, name: s.Node, schedule: newSchedule(s),
		replan: wake.NewSignal(), announced: wake.NewSignal(),
		classes: newClassTable(nil), status: Status{Degraded: Joining}, last: s.Last,
	}
	// Until etcd answers, the last plan is all that tells who else should be there.
	known := &Members{}
	if s.Last != nil {
		for _, name := range slices.Concat(s.Last.Nodes, s.Last.Missing) {
			known.Nodes = append(known.Nodes, Node{Name: name})
		}
	}
	e.members.Store(known)
	return e
}

// Joining is Status.Degraded until the first attempt to join has ended.
const Joining = "joining the cluster"

// Run keeps the node in the cluster until ctx ends, and then leaves it.
func (e *Etcd) Run(ctx context.Context) {
	for {
		s, err := connect(ctx, e)
		if err == nil {
			err = s.run(ctx)
		}
		if ctx.Err() != nil {
			return
		}
		e.setStatus(Status{Degraded: withRemedy(err, e.config.Endpoints).Error()})
		if !wake.After(ctx, rejoinPause/2+rand.N(rejoinPause), nil) {
			return
		}
	}
}

// Announce tells the cluster of this node's vats and classes. Call it before
// Run and whenever they may have changed; a change brings on an epoch.
func (e *Etcd) Announce(vats []Vat, classes Fingerprints) {
	table := newClassTable(classes)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.vats, e.classes = vats, table
	e.announced.Send()
}

// Members returns the cluster as last seen; without etcd, it stays as it was.
func (e *Etcd) Members() *Members { return e.members.Load() }

// RunEpoch has the leader, whichever node that is, hold an epoch.
func (e *Etcd) RunEpoch(ctx context.Context) (*Plan, error) {
	s, err := e.joined()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, epochWait, fmt.Errorf("the leader gave no plan within %v", epochWait))
	defer cancel()
	if err := s.requestEpoch(ctx); err != nil {
		return nil, withRemedy(cmp.Or(context.Cause(ctx), err), e.config.Endpoints)
	}
	return e.lastPlan(), nil
}

// Forget removes a node that is gone for good, so that it is no longer missed.
func (e *Etcd) Forget(ctx context.Context, node string) error {
	s, err := e.joined()
	if err != nil {
		return err
	}
	return s.forget(ctx, node)
}

// Replan implements Coordinator.
func (e *Etcd) Replan() { e.replan.Send() }

// Configure implements Coordinator. A new length brings on an epoch, whose plan
// tells the other nodes when to expect the next.
func (e *Etcd) Configure(s Settings) {
	before := e.schedule.current().Epoch
	e.schedule.configure(s)
	if s.Epoch != before {
		e.schedule.soon.Send()
	}
}

// Status implements Coordinator.
func (e *Etcd) Status() Status {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.status
}

// State implements Coordinator. Only the node that solved the plan has its state.
func (e *Etcd) State() (placement.State, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.solved == nil || e.last == nil || e.solved.Epoch != e.last.Epoch || !e.solved.Time.Equal(e.last.Time) {
		return placement.State{}, ErrNoState
	}
	return e.state, nil
}

func (e *Etcd) joined() (*session, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.session == nil {
		return nil, fmt.Errorf("this node is degraded: %s", cmp.Or(e.status.Degraded, "it has left the cluster"))
	}
	return e.session, nil
}

func (e *Etcd) setSession(s *session) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.session = s
}

func (e *Etcd) setStatus(status Status) {
	e.mu.Lock()
	e.status = status
	e.mu.Unlock()
	e.config.Changed()
}

func (e *Etcd) ownClasses() *classTable {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.classes
}

func (e *Etcd) lastPlan() *Plan {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.last
}

func (e *Etcd) lastEpoch() uint64 { return epochAfter(e.lastPlan()) - 1 }
