package objects

import (
	"cmp"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
)

// lastMove returns the move that brought a file to its vat, if this node's log has it.
func (o *Local) lastMove(vat string, f store.File) *api.Decision {
	logged := cmp.Or(rules.KinshipOf(o.Vats.Current().Config, f.Path).Bundle, f.Path)
	d, _ := o.Decisions.Last("", logged) // the store has its own alert
	if d == nil || d.Action != api.ActionMoved || d.Vat == vat {
		return nil
	}
	// The name may have been written anew since.
	if written := d.Time.Add(-time.Duration(d.Age * float64(time.Second))); written.Sub(time.Unix(0, f.Written)).Abs() > time.Millisecond {
		return nil
	}
	return d
}
