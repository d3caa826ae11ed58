package daemon

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/vat"
)

// hold holds a path for good. It returns nil if there is no such file, or another actor holds it.
func (a *actor) hold(path string) *guard {
	if _, taken := a.holding.LoadOrStore(path, true); taken {
		return nil
	}
	g := a.beginGuard(path, true)
	_, err := a.b.Hold(a.b.ctx, api.HoldRequest{Path: api.Path(path)})
	a.note(func(now moment) {
		copies := a.copies(g.path)
		switch {
		case err == nil && len(copies) > 0:
			g.surely.from, g.file = now, copies[0].crowdFile
			return
		case err == nil:
			a.fault("held", "%s was gone when its hold was acknowledged", path)
		case !errors.Is(err, &api.Error{Code: api.CodeNotFound}) || a.presentThroughout(g.path, period{g.maybe.from, now}):
			a.fault("hold", "%s is there, and could not be held: %v", path, err)
		}
		g.maybe.to = now
	})
	if g.file == nil {
		a.holding.Delete(path)
		return nil
	}
	return g
}

// release ends a hold, whose file is at path by now.
func (a *actor) release(g *guard, path string) {
	a.note(func(now moment) { g.surely.to = now })
	_, err := a.b.Release(a.b.ctx, api.PathRequest{Path: api.Path(path)})
	if err != nil {
		a.complain("release", "%s is held, and could not be released: %v", path, err)
	}
	a.note(func(now moment) { g.maybe.to = now })
	a.holding.Delete(g.path)
}

// holds keeps a file that is about to be deleted, and may hold it again for an instant.
func holds(a *actor) {
	r := a.soonToGo(crowdVats[a.IntN(len(crowdVats))].name, 4)
	if r == nil {
		return
	}
	g := a.hold(r.path)
	if g == nil {
		return
	}
	if a.IntN(2) == 0 {
		_, err := a.b.Hold(a.b.ctx, api.HoldRequest{Path: api.Path(r.path), For: 0.001})
		a.succeed(err)
	}
	a.awaitTurns(a.IntN(8))
	a.release(g, r.path)
}

// releasesOnTheMove holds a file, and releases it as soon as a drain has copied it.
func releasesOnTheMove(a *actor) {
	r := a.soonToGo(drainedVat, 4)
	if r == nil {
		return
	}
	if g := a.hold(r.path); g != nil {
		for !a.b.exists("a/"+r.path) && a.pause(time.Millisecond) {
			continue
		}
		a.release(g, r.path)
	}
}

// holdsAnOverwrite holds a file just as its next version is complete.
func holdsAnOverwrite(a *actor) {
	path, delay := fmt.Sprint("gold/contested-", a.id), a.upTo(3*time.Millisecond)
	var holder sync.WaitGroup
	var g *guard
	ending := make(chan struct{})
	end := sync.OnceFunc(func() { close(ending) })
	holder.Go(func() {
		<-ending
		a.pause(delay)
		g = a.hold(path)
	})
	a.put(crowdPut{kind: pipedPut, class: classGold, path: path, size: crowdUnit, beforeEnd: end})
	end()
	holder.Wait()
	if g == nil {
		return
	}
	// A rename between the hold and its answer shows only in what the vat has recorded.
	a.awaitTurns(1)
	for _, v := range crowdVats {
		if slices.ContainsFunc(a.recordedPins(v.name), func(p vat.Pin) bool { return p.Path == path && p.Missing != nil && len(p.Missing.Replaced) > 0 }) {
			a.complain("held", "%s was overwritten between its hold and the answer", path)
		}
	}
	a.release(g, path)
}

func (a *actor) recordedPins(name string) []vat.Pin {
	v, err := vat.Open(a.b.path(name), name)
	if !a.succeed(err) {
		return nil
	}
	defer v.Close()
	pins, err := v.Pins()
	a.succeed(err)
	return pins
}

// rotates holds a log, and then does as logrotate does, a few times over.
func rotates(a *actor) {
	const rotations = 3
	base := a.newName(classLogs)
	name := func(n int) string { return fmt.Sprint(base, ".", n) }
	var g *guard
	for round := 0; ; round++ {
		w := a.beginWrite(&crowdWrite{kind: directWrite, class: classLogs, path: name(0), size: crowdUnit})
		log, err := os.Create(a.b.path("a/" + name(0)))
		if !a.succeed(err) {
			return
		}
		_, err = log.Write(versionData(w.version, w.size))
		if round == 0 {
			g = a.hold(name(0))
		}
		a.succeed(errors.Join(err, log.Close()))
		a.endWrite(w, "a")
		if round == rotations {
			break
		}
		a.shift(name, round)
		a.awaitTurns(a.IntN(2))
	}
	a.awaitTurns(4)
	if g != nil {
		a.release(g, name(rotations))
	}
}

// shift renames each log to the next number. It has them open meanwhile, since Linux cannot
// unlink by inode: a name that changed hands just after vatd's last look would lose the wrong file.
func (a *actor) shift(name func(int) string, last int) {
	for n := last; n >= 0; n-- {
		g, path := a.beginGuard(name(n), false), a.b.path("a/"+name(n))
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err == nil {
			err = errors.Join(os.Rename(path, a.b.path("a/"+name(n+1))), file.Close())
		}
		if !errors.Is(err, fs.ErrNotExist) {
			a.succeed(err)
		}
		moved := a.beginGuard(name(n+1), false)
		a.note(func(now moment) { g.maybe.to, moved.maybe = now, period{g.maybe.from, now} })
	}
}

// open opens a file on vat a for writing, until done is called.
func (c *crowd) open(path string) (done func()) {
	g := c.beginGuard(path, false)
	file, err := os.OpenFile(c.b.path("a/"+path), os.O_WRONLY, 0)
	if err != nil { // it has been deleted
		c.note(func(now moment) { g.maybe.to = now })
		return func() {}
	}
	c.note(func(now moment) {
		opened, _ := file.Stat()
		named, err := os.Stat(file.Name())
		if r := c.present[[2]string{"a", g.path}]; r != nil && err == nil && os.SameFile(opened, named) {
			g.surely.from, g.file = now, r.crowdFile
		}
	})
	return func() {
		c.note(func(now moment) { g.surely.to = now })
		c.succeed(file.Close())
		c.note(func(now moment) { g.maybe.to = now })
	}
}

// keepsOpen has a file open that is about to be deleted.
func keepsOpen(a *actor) {
	if r := a.soonToGo("a", 4); r != nil && r.from == 0 {
		defer a.open(r.path)()
	}
	a.awaitTurns(1 + a.IntN(8))
}

// drains empties a vat, leaves it so for a while, and opens it again. Now and then it first gives up half way.
func drains(a *actor) {
	a.awaitTurns(6)
	undrain := func() { a.succeed(a.b.Undrain(a.b.ctx, api.UndrainRequest{Vat: drainedVat})) }
	d := &crowdDrain{done: period{never, never}}
	a.note(func(now moment) { d.moving, a.drains = period{now, never}, append(a.drains, d) })
	if a.IntN(3) == 0 {
		a.drain(false)
		undrain()
		a.awaitTurns(3)
	}
	for a.drain(true) == api.MoveIncomplete { // files were in use
		a.awaitTurns(2)
	}
	a.note(func(now moment) { d.moving.to, d.done.from = now, now })
	a.awaitTurns(8)
	a.note(func(now moment) { d.done.to = now })
	undrain()
	a.awaitTurns(3)
}

// drained reports whether a drain is done, and its vat still closed.
func (c *crowd) drained() (done bool) {
	c.note(func(now moment) {
		done = slices.ContainsFunc(c.drains, func(d *crowdDrain) bool { return d.done.has(now) })
	})
	return done
}

// drain starts a drain, and returns its state: at its end if it is to wait.
func (a *actor) drain(wait bool) api.MoveState {
	started, err := a.b.Drain(a.b.ctx, api.DrainRequest{Vat: drainedVat, Delete: true})
	for a.succeed(err) {
		a.awaitTurns(1)
		var all api.Moves
		all, err = a.b.Moves(a.b.ctx)
		for _, move := range all.Moves {
			if move.ID != started.Move.ID || wait && !move.State.Ended() {
				continue
			} else if move.State == api.MoveIncomplete && strings.Contains(move.Detail, "hold or class has changed") {
				a.complain("drain", "it has given up on a file that it could move at once: %s", move.Detail)
			}
			return move.State
		}
	}
	return api.MoveCancelled
}

// reloads changes a pattern that matches nothing, which has every vat scanned.
func reloads(a *actor) {
	a.succeed(a.b.reload(fmt.Sprintf("unused-%d", a.steps), fmt.Sprintf("unused-%d", a.steps+1)))
	a.dawdle(300 * time.Millisecond)
}
