package daemon

import (
	"fmt"
	"log/slog"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/clock"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/store"
)

const (
	housekeepInterval = time.Second
	clockSaveInterval = 10 * time.Minute
)

// housekeep does the node's small periodic jobs.
func (n *Node) housekeep() {
	var saved time.Time
	var damage error
	ticker := time.NewTicker(housekeepInterval)
	defer ticker.Stop()
	for {
		n.beat("housekeeping", housekeepInterval)
		if stepped := n.watchClock(); stepped || time.Since(saved) > clockSaveInterval {
			_, saved = n.saveClock(), time.Now() // the store has its own alert
		}
		_ = n.store.Persist() // the alert below stays until this works
		trouble, unwritable := n.store.Trouble(), ""
		if trouble.Unwritable != nil {
			unwritable = fmt.Sprintf("the state cannot be written (%v), and is kept in memory until it can; free space in %s", trouble.Unwritable, n.current().Node.StateDir)
		}
		n.alerts.Set(event.StoreUnwritable, "", unwritable)
		if trouble.Damage != nil && (damage == nil || damage.Error() != trouble.Damage.Error()) {
			event.StoreDamaged.Log(n.log, fmt.Sprintf("the state file was damaged: %v. The index is being rebuilt from the disks, with all holds; history and plans start afresh", trouble.Damage))
		}
		damage = trouble.Damage
		if n.refusals.due() {
			n.flushRefusals()
		}
		n.traffic.noteSizes(n.current())
		n.announce()
		n.replanIfChanged()
		select {
		case <-ticker.C:
		case <-n.changed:
		case <-n.ctx.Done():
			return
		}
	}
}

// watchForStalls raises the alerts that a stuck keeper cannot. It touches no disk.
func (n *Node) watchForStalls() {
	ticker := time.NewTicker(min(housekeepInterval, n.env.Patience.Stall/4))
	defer ticker.Stop()
	for {
		n.beat("noticing stalled vats", housekeepInterval)
		select {
		case <-ticker.C:
		case <-n.ctx.Done():
			return
		}
		for _, k := range n.current().keepers {
			s, stalled, avoided := k.Status(), "", ""
			switch s.State {
			case api.StateStalled:
				stalled = s.Detail
			case api.StateAvoided:
				avoided = s.Detail
			}
			state := slog.String("state", string(s.State))
			n.alerts.Set(event.VatStalled, k.Name(), stalled, state)
			n.alerts.Set(event.VatAvoided, k.Name(), avoided, state)
		}
	}
}

func (n *Node) clockTable() store.Table[clock.Saved] {
	return store.NewTable[clock.Saved](n.store, "clock")
}

func (n *Node) savedClock() clock.Saved {
	saved, _, _ := n.clockTable().Get("last") // without it the date is taken on trust
	return saved
}

func (n *Node) saveClock() error { return n.clockTable().Put("last", n.clock.Read()) }

// watchClock keeps the alert about the date, and reports whether it has just begun or ended.
func (n *Node) watchClock() (changed bool) {
	message := ""
	if skew := n.clock.Read().Skew; skew != 0 {
		message = fmt.Sprintf("the date has jumped by %s, so files are aged as if it had not; set it right, or if it is right now run 'vatctl confirm --clock'", days(skew))
	}
	return n.alerts.Set(event.ClockStepped, "", message)
}

func days(d time.Duration) string {
	if d.Abs() < 48*time.Hour {
		return fmt.Sprintf("%+.1f hours", d.Hours())
	}
	return fmt.Sprintf("%+.0f days", d.Hours()/24)
}
