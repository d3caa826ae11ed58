// Package cluster runs the epochs: it gathers a report from every node, solves
// the placement, and hands the plan to every node. One node is coordinated in
// process (NewLocal), many through etcd.
//
// It talks to etcd and reads certificates. It never touches a vat or the
// store: all it knows of a node comes through Member.
package cluster

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/vatd-project/vatd/policy/placement"
)

// Member is the node, as its coordinator sees it. Report may run at the same
// time as the other two methods, which are called one at a time. None of them
// may wait for an epoch.
type Member interface {
	// Report describes the node as it is now. Epochs come at uneven intervals,
	// and a report may be asked for and then not used.
	Report(ctx context.Context) (Report, error)
	// Adopt makes plan the one to place by. The plan is shared: do not change it.
	Adopt(plan *Plan)
	// EpochFailed says that an epoch gave no plan, so the last one stays.
	EpochFailed(err error)
}

// Coordinator runs epochs for a Member. Its methods are safe for concurrent use.
type Coordinator interface {
	// Run holds an epoch every period until ctx ends. The first comes after one
	// period, or at Replan.
	Run(ctx context.Context)
	// RunEpoch holds an epoch now, and returns its plan once the member has adopted it.
	RunEpoch(ctx context.Context) (*Plan, error)
	// Replan asks for an epoch soon, and does not wait. Call it when a vat has
	// opened or closed. Calls in quick succession share an epoch.
	Replan()
	// Configure replaces the settings, except for Node and Last.
	Configure(Settings)
	// State returns what the latest plan was solved from, or ErrNoState.
	State() (placement.State, error)
	// Status answers from memory.
	Status() Status
}

// ErrNoState means that this process did not solve the latest plan.
var ErrNoState = errors.New("this node has not solved the current plan since it started")

// Settings steer the epochs. In a cluster, the leader's are the ones in force.
type Settings struct {
	Node  string
	Epoch time.Duration // must be positive
	Alpha float64
	// MaxShareChange bounds how far a share moves between epochs; nil is no bound.
	MaxShareChange *float64
	// Movement lets plans move stored data; nil forbids it.
	Movement *placement.Movement
	// Last is the plan stored before a restart, if any. Epoch numbers go on from it.
	Last *Plan
}

// Plan is the outcome of one epoch.
type Plan struct {
	Epoch  uint64    `json:"epoch"`
	Time   time.Time `json:"time"`
	Leader string    `json:"leader"`
	// Nodes names the nodes whose vats the plan covers.
	Nodes []string `json:"nodes,omitempty"`
	// Late names those of Nodes whose previous report had to stand in.
	Late []string `json:"late,omitempty"`
	// Missing names the nodes left out: they are down, or gave no usable report.
	Missing []string `json:"missing,omitempty"`
	// Period is the leader's Settings.Epoch, within which the next plan is due. The first release leaves it 0.
	Period time.Duration `json:"period_ns,omitempty"`
	// SolveTime is how long the solver took.
	SolveTime time.Duration  `json:"solve_ns"`
	Placement placement.Plan `json:"placement"`
}

// Status is a coordinator's view of itself.
type Status struct {
	// Leader is the node that solves; empty while there is none.
	Leader string
	// Degraded says why this node gets no new plans; empty when all is well.
	Degraded string
}

// epochAfter numbers the epoch that follows last, which may be nil.
func epochAfter(last *Plan) uint64 {
	if last == nil {
		return 1
	}
	return last.Epoch + 1
}

// local coordinates a node that stands alone.
type local struct {
	member   Member
	schedule *schedule
	turn     chan struct{} // full while an epoch runs; guards last
	last     *Plan
	state    atomic.Pointer[placement.State]
}

// NewLocal returns the coordinator of a single node, which is its own leader.
func NewLocal(member Member, s Settings) Coordinator {
	return &local{member: member, schedule: newSchedule(s), turn: make(chan struct{}, 1), last: s.Last}
}

func (l *local) Run(ctx context.Context) {
	l.schedule.run(ctx, func() { _, _ = l.RunEpoch(ctx) }) // the member is told of a failure
}

func (l *local) RunEpoch(ctx context.Context) (*Plan, error) {
	select {
	case l.turn <- struct{}{}:
		defer func() { <-l.turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	plan, err := l.epoch(ctx)
	if err != nil {
		if ctx.Err() == nil {
			l.member.EpochFailed(err)
		}
		return nil, err
	}
	l.member.Adopt(plan)
	return plan, nil
}

func (l *local) epoch(ctx context.Context) (*Plan, error) {
	report, err := l.member.Report(ctx)
	if err != nil {
		return nil, fmt.Errorf("make the report: %w", err)
	}
	plan, state, err := solve(ctx, []Report{report}, l.schedule.current(), l.last)
	if err != nil {
		return nil, err
	}
	l.last = plan
	l.state.Store(&state)
	return plan, nil
}

func (l *local) Replan()              { l.schedule.soon.Send() }
func (l *local) Configure(s Settings) { l.schedule.configure(s) }
func (l *local) Status() Status       { return Status{Leader: l.schedule.current().Node} }

func (l *local) State() (placement.State, error) {
	if state := l.state.Load(); state != nil {
		return *state, nil
	}
	return placement.State{}, ErrNoState
}
