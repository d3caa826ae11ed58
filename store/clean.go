package store

import (
	"fmt"
	"os"

	bolt "go.etcd.io/bbolt"
	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/store/internal/packed"
	"github.com/vatd-project/vatd/store/internal/pages"
)

// cleanSuffix names an empty file that exists only between a clean Close and the
// next Open. Without it, Open checks every page first. That finds what a power
// cut has torn, and keeps damage that crashed one run from crashing the next.
const cleanSuffix = ".clean"

func (s *Store) takeCleanMark() (found bool) { return os.Remove(s.path+cleanSuffix) == nil }

func (s *Store) leaveCleanMark() {
	_ = os.WriteFile(s.path+cleanSuffix, nil, 0o600) // without it, the next start is a little slower
}

// checkPages needs a writing transaction, so that the file stands still.
func checkPages(tx *bolt.Tx, file *os.File) error {
	_ = unix.Fadvise(int(file.Fd()), 0, tx.Size(), unix.FADV_WILLNEED) // only a hint, against seeking
	if err := pages.Check(file, tx.DB().Info().PageSize, tx.ID()-1); err != nil {
		return fmt.Errorf("%w: %w", packed.ErrDamaged, err)
	}
	return nil
}
