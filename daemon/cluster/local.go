package cluster

import (
	"context"
	"fmt"
	"sync"

	"github.com/vatd-project/vatd/policy/placement"
)

// local coordinates a node that stands alone.
type local struct {
	member   Member
	schedule *schedule
	turn     chan struct{} // full while an epoch runs; guards last
	last     *Plan

	mu    sync.Mutex
	state *placement.State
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
	l.mu.Lock()
	defer l.mu.Unlock()
	l.state = &state
	return plan, nil
}

func (l *local) Replan()              { l.schedule.soon.Send() }
func (l *local) Configure(s Settings) { l.schedule.configure(s) }
func (l *local) Status() Status       { return Status{Leader: l.schedule.current().Node} }

func (l *local) State() (placement.State, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.state == nil {
		return placement.State{}, ErrNoState
	}
	return *l.state, nil
}
