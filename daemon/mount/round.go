package mount

import (
	"iter"
	"runtime"
	"sync"
	"time"
)

// A system call cannot be cut off, so calls on the vats run on a second goroutine, which is left
// behind if one takes too long. It is a coroutine, which runs at once on the same thread: to wake
// another thread, or to set a timer, would take longer than most of the calls do.

const (
	// patrolEvery is how often calls are checked for being late.
	patrolEvery    = 100 * time.Millisecond
	maxIdleWorkers = 32
	// Every so many rounds the caller passes through Go's scheduler. A goroutine that has not for 10 ms
	// is preempted, after which the runtime's monitor wakes every 20 µs and slows each request.
	yieldEvery = 24
)

// A call says with whose rights the vats are asked, and how long each may take.
type call struct {
	who  *caller // nil for the mount's own
	wait time.Duration
}

var (
	look   = call{wait: lookWait}
	change = call{wait: changeWait}
)

func (c call) as(who *caller) call { return call{who, c.wait} }

// An answer is what one vat said.
type answer[T any] struct {
	on    *branch
	value T
	err   error
}

// A discarder is a value that has to be undone if nobody waits for it any more.
type discarder interface{ discard() }

// each runs fn on the vats in turn. One that takes too long gives errAway, and counts as away until
// the call returns. fn must keep to what it returns: the request's memory is reused by then.
// The caller must not be locked to its thread, and fn must not end so.
func each[T any](branches []*branch, c call, fn func(b *branch, root int) (T, error)) []answer[T] {
	answers := make([]answer[T], 0, len(branches))
	for len(answers) < len(branches) {
		r := &round{branches: branches[len(answers):], wait: c.wait}
		r.run(func() {
			for _, b := range r.branches {
				value, err := callOn(b, c.who, fn)
				if r.advance(func() { answers = append(answers, answer[T]{b, value, err}) }) {
					continue
				}
				if d, ok := any(value).(discarder); ok && err == nil {
					d.discard()
				}
				return
			}
		})
		if r.left != nil {
			answers = append(answers, answer[T]{on: branches[len(answers)], err: errAway})
		}
	}
	return answers
}

// ask is each for one vat.
func ask[T any](b *branch, c call, fn func(root int) (T, error)) (T, error) {
	a := each([]*branch{b}, c, func(_ *branch, root int) (T, error) { return fn(root) })[0]
	return a.value, a.err
}

// do is ask for a call with no result.
func (b *branch) do(c call, fn func(root int) error) error {
	_, err := ask(b, c, func(root int) (struct{}, error) { return struct{}{}, fn(root) })
	return err
}

func callOn[T any](b *branch, who *caller, fn func(*branch, int) (T, error)) (value T, err error) {
	if b.overdue.Load() > 0 {
		return value, errAway
	}
	root, err := b.open()
	if err != nil {
		return value, err
	}
	defer root.drop()
	err = who.act(func() error {
		value, err = fn(b, root.dir.fd)
		return err
	})
	return value, err
}

// A round is one coroutine's way through the vats.
type round struct {
	branches []*branch
	wait     time.Duration
	// yield lets run return. Whoever calls it is parked until the coroutine ends.
	yield func(givenUp bool) bool

	mu    sync.Mutex
	next  int
	began time.Time // of the call on the next vat; zero before the patrol has seen it
	// left is made when the round is given up on, and closed once run has returned.
	left chan struct{}
}

// A worker is a coroutine. It is used again, as growing a new one's stack takes as long as a system call.
type worker struct {
	resume func() (givenUp, _ bool)
	stop   func()
	round  *round
	work   func()
	runs   int
}

var idleWorkers = make(chan *worker, maxIdleWorkers)

func takeWorker() *worker {
	select {
	case w := <-idleWorkers:
		return w
	default:
	}
	w := &worker{}
	w.resume, w.stop = iter.Pull(func(yield func(givenUp bool) bool) {
		for w.round.serve(w.work, yield) && yield(false) {
		}
	})
	return w
}

// run returns when work has, or has been given up on. work calls advance after each vat.
func (r *round) run(work func()) {
	w := takeWorker()
	w.round, w.work = r, work
	if givenUp, _ := w.resume(); givenUp {
		close(r.left)
		return
	}
	w.round, w.work, w.runs = nil, nil, w.runs+1
	if w.runs%yieldEvery == 0 {
		defer runtime.Gosched()
	}
	select {
	case idleWorkers <- w:
	default:
		w.stop()
	}
}

// serve is the worker's side of run. It reports whether the caller is still waiting.
func (r *round) serve(work func(), yield func(givenUp bool) bool) (awaited bool) {
	r.yield = yield
	rounds.add(r)
	defer func() { awaited = r.end() }() // also after a panic, which passes to the caller
	work()
	return
}

// advance notes that a vat has answered. If that is still wanted, it calls keep and reports true.
func (r *round) advance(keep func()) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.left == nil {
		keep()
		r.next, r.began = r.next+1, time.Time{}
	}
	return r.left == nil
}

func (r *round) end() (awaited bool) {
	if rounds.remove(r); r.left == nil { // the patrol no longer touches it
		return true
	}
	<-r.left // only one goroutine may switch to the caller
	if b := r.branches[r.next]; b.overdue.Add(-1) == 0 {
		b.log.Info("a vat answers again", "vat", b.name)
	}
	return false
}

// giveUpIfLate lets the caller go on without a vat that has taken too long.
func (r *round) giveUpIfLate(now time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.began.IsZero() {
		r.began = now
	}
	if r.left != nil || r.next == len(r.branches) || now.Sub(r.began) < r.wait {
		return
	}
	b := r.branches[r.next]
	r.left = make(chan struct{})
	if b.overdue.Add(1) == 1 {
		go b.log.Warn("a vat does not answer, and the mount goes on without it", "vat", b.name, "waited", r.wait)
	}
	go r.yield(true)
}

// A patrol looks at the rounds that are under way, while there are any.
type patrol struct {
	mu     sync.Mutex
	active map[*round]bool
	due    bool
}

var rounds = patrol{active: map[*round]bool{}}

func (p *patrol) add(r *round) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.active[r] = true; !p.due {
		p.due = true
		time.AfterFunc(patrolEvery, p.inspect)
	}
}

func (p *patrol) remove(r *round) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.active, r)
}

func (p *patrol) inspect() {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	for r := range p.active {
		r.giveUpIfLate(now)
	}
	if p.due = len(p.active) > 0; p.due {
		time.AfterFunc(patrolEvery, p.inspect)
	}
}
