package mount

import (
	"errors"
	"log/slog"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/internal/handover"
)

func TestAStuckMoveHoldsUpOnlyItsOwnFiles(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	root, err := unix.Open(dir, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err := errors.Join(err, os.Mkdir(dir+"/"+ownDir, 0o755)); err != nil {
		t.Fatal(err)
	}
	b := &branch{log: slog.New(slog.DiscardHandler), root: &openRoot{share(root), openMoveLock(root)}}
	defer b.root.drop()
	move, err := handover.Begin(t.Context(), dir, []string{"video/moving"})
	if err != nil {
		t.Fatal(err)
	}
	passed := make(chan string)
	for _, path := range []string{"video/moving", "video", "video/other", "logs"} {
		go func() {
			resume, err := deferMoves([]*branch{b}, path)
			if resume(); err != nil {
				t.Error(path, err)
			}
			passed <- path
		}()
	}
	for range 2 {
		if path := <-passed; path != "video/other" && path != "logs" {
			t.Errorf("%s did not wait for its move", path)
		}
	}
	move.Release()
	<-passed
	<-passed
}
