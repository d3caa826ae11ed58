package cli

import (
	"bufio"
	"fmt"
	"io"
	"math"
	"os"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"github.com/rivo/uniseg"
	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

// Text returns s with control characters and invalid UTF-8 spelled as escapes.
func Text(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, n := utf8.DecodeRuneInString(s)
		switch {
		case r == utf8.RuneError && n == 1:
			fmt.Fprintf(&b, `\x%02x`, s[0])
		case strconv.IsGraphic(r):
			b.WriteRune(r)
		default:
			q := strconv.QuoteRune(r)
			b.WriteString(q[1 : len(q)-1])
		}
		s = s[n:]
	}
	return b.String()
}

// Lines is Text for a message of several lines.
func Lines(s string) string {
	lines := strings.Split(s, "\n")
	for i, line := range lines {
		lines[i] = Text(line)
	}
	return strings.Join(lines, "\n")
}

// Bytes spells a size in binary units.
func Bytes(n int64) string {
	if n < 0 {
		return "-" + Bytes(-n)
	}
	return humanize.IBytes(uint64(n))
}

// Rate spells bytes per second in decimal units, as disks are sold.
func Rate(bytesPerSecond float64) string {
	return humanize.Bytes(uint64(max(bytesPerSecond, 0))) + "/s"
}

// Seconds spells a length of time to about three digits, in the largest unit that fits.
func Seconds(s float64) string {
	units := []struct {
		name    string
		seconds float64
	}{{"y", 365 * 86400}, {"d", 86400}, {"h", 3600}, {"m", 60}, {"s", 1}, {"ms", 1e-3}, {"µs", 1e-6}}
	for _, u := range units {
		if n := s / u.seconds; math.Abs(n) >= 1 {
			digits := 2
			if math.Abs(n) >= 10 || u.seconds >= 1 {
				digits = 1
			}
			return humanize.FtoaWithDigits(n+0.5*math.Pow10(-digits), digits) + u.name
		}
	}
	return "0s"
}

// Time spells an instant in the local zone.
func Time(t time.Time) string { return t.Local().Format(time.DateTime) }

// Table prints aligned columns. Every cell passes through Text.
type Table struct {
	w    io.Writer
	rows [][]string
}

// columnGap is the spaces between two columns.
const columnGap = 2

// NewTable starts a table, with a heading row if one is given.
func NewTable(w io.Writer, heading ...string) *Table {
	t := &Table{w: w}
	if len(heading) > 0 {
		t.Row(heading...)
	}
	return t
}

// Row adds a row.
func (t *Table) Row(cells ...string) {
	for len(cells) > 0 && cells[len(cells)-1] == "" {
		cells = cells[:len(cells)-1]
	}
	safe := make([]string, len(cells))
	for i, c := range cells {
		safe[i] = Text(c)
	}
	t.rows = append(t.rows, safe)
}

// Flush prints the rows. A row's last cell may run past its column. A failure to write is for Print to report.
func (t *Table) Flush() {
	var widths []int
	for _, row := range t.rows {
		for i := range len(row) - 1 {
			if i == len(widths) {
				widths = append(widths, 0)
			}
			widths[i] = max(widths[i], width(row[i]))
		}
	}
	out := bufio.NewWriter(t.w)
	for _, row := range t.rows {
		for i, cell := range row {
			fmt.Fprint(out, cell)
			if i < len(row)-1 {
				fmt.Fprint(out, strings.Repeat(" ", widths[i]-width(cell)+columnGap))
			}
		}
		fmt.Fprintln(out)
	}
	_ = out.Flush()
	t.rows = nil
}

// width is the columns that text takes on a terminal: two for a Chinese character, none for a combining accent.
func width(text string) int {
	if utf8.RuneCountInString(text) == len(text) {
		return len(text)
	}
	return uniseg.StringWidth(text)
}

// Print lets text write to w, and returns the first error in writing, so that
// text need not check each line.
func Print(w io.Writer, text func(io.Writer)) error {
	out := &firstError{to: w}
	text(out)
	return out.err
}

// firstError writes until that fails, and keeps the error.
type firstError struct {
	to  io.Writer
	err error
}

func (f *firstError) Write(p []byte) (n int, err error) {
	if f.err == nil {
		n, f.err = f.to.Write(p)
	}
	return n, f.err
}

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
