package diskio

import (
	"context"
	"os"
	"strings"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/wake"
)

const (
	// A lull is waited for as long as so many pieces would take, and looked for so many times in each.
	lullPieces    = 4
	looksPerPiece = 16
)

// awaitLull waits a little for the disk to have nothing in hand. A piece that joined a queue would
// hold up all who come while that lasts; one that starts in a lull adds only its own time to anybody's wait.
func (a Allowance) awaitLull(ctx context.Context) {
	pieceTime := time.Duration(a.PieceTime() * float64(time.Second))
	for deadline := time.Now().Add(lullPieces * pieceTime); a.inFlight() && time.Now().Before(deadline); {
		if !wake.After(ctx, pieceTime/looksPerPiece, nil) {
			return
		}
	}
}

// inFlight reports whether the kernel says that the disk is at work.
func (a Allowance) inFlight() bool {
	if !strings.HasPrefix(a.Disk, "/sys/") {
		return false
	}
	counts, _ := os.ReadFile(a.Disk + "/inflight") // of reads and of writes
	return strings.ContainsAny(string(counts), "123456789")
}
