package cli

import (
	"io"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

// IsTerminal reports whether w is a terminal.
func IsTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// Progress is a progress bar. It draws only on a terminal.
type Progress struct{ bar *progressbar.ProgressBar }

// NewProgress starts a bar on w.
func NewProgress(w io.Writer, label string) *Progress {
	return &Progress{progressbar.NewOptions(1000, progressbar.OptionSetWriter(w), progressbar.OptionSetVisibility(IsTerminal(w)),
		progressbar.OptionSetDescription(Text(label)), progressbar.OptionClearOnFinish(),
		progressbar.OptionThrottle(100*time.Millisecond))}
}

// Set shows how much is done, from 0 to 1.
func (p *Progress) Set(fraction float64) {
	_ = p.bar.Set(int(999 * min(max(fraction, 0), 1))) // a bar that cannot draw is no reason to stop
}

// Done removes the bar.
func (p *Progress) Done() { _ = p.bar.Finish() }
