package mount

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/vat"
)

// restoreAside puts back the objects that a daemon had set aside when it was killed, as its next start
// would. By then a moved object's copy could have been renamed or removed, and the old name would return.
func (p *pool) restoreAside() {
	s := p.current.Load()
	if !rules.Grouping(s.Config) {
		return
	}
	for _, a := range each(s.branches, look, func(b *branch, root int) (struct{}, error) { return struct{}{}, b.restoreAside(root) }) {
		if a.err != nil && !errors.Is(a.err, errAway) && !errors.Is(a.err, vat.ErrBusy) {
			p.log.Warn("files that the daemon had set aside cannot be put back", "vat", a.on.name, "error", a.err)
		}
	}
}

func (b *branch) restoreAside(root int) error {
	dir, _ := vat.Split(vat.AsidePath(anyName))
	fd, err := openBelow(root, dir, unix.O_RDONLY|unix.O_DIRECTORY, 0)
	if absent(err) || errors.Is(err, unix.EACCES) { // the daemon may be another user's
		return nil
	} else if err != nil {
		return err
	}
	aside, err := readChunk(fd)
	if aside.discard(); len(aside.names) == 0 {
		return err
	}
	v, err := vat.Open(b.path, b.name)
	if err != nil {
		return err
	}
	defer v.Close()
	return vat.Aside{Vat: v}.PutAbandonedBack()
}
