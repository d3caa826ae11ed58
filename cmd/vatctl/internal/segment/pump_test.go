package segment

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A trial pumps numbered lines of ten bytes, a segment each, through a spool that holds five.
type trial struct {
	Pump
	root                  string
	stored, dropped, kept []string
}

func numbered(count int) (lines []string) {
	for i := range count {
		lines = append(lines, fmt.Sprintf("%09d\n", i))
	}
	return lines
}

func newTrial(t *testing.T, answer func(w *Waiting) Outcome) *trial {
	tr := &trial{root: t.TempDir() + "/spool"}
	spool, err := OpenSpool(tr.root, "key")
	must(t, err)
	text := func(w *Waiting) string {
		data, err := io.ReadAll(io.NewSectionReader(w, 0, w.Size))
		must(t, err)
		return string(data)
	}
	tr.Pump = Pump{Spool: spool, Rules: Rules{Size: 10}, MaxBytes: 50,
		Failing: func(error) {}, SetAside: func(*Waiting, error) {},
		Dropped: func(w *Waiting, _ error) { tr.dropped = append(tr.dropped, text(w)) },
		Store: func(w *Waiting) (Outcome, error) {
			if outcome := answer(w); outcome != Stored {
				return outcome, errors.New("no")
			}
			tr.stored = append(tr.stored, text(w))
			return Stored, nil
		}}
	return tr
}

func (tr *trial) run(t *testing.T, input *os.File) Result {
	defer input.Close()
	result, err := tr.Run(t.Context(), input)
	must(t, err)
	tr.Spool.Close()
	files, _ := filepath.Glob(tr.root + "/*/*")
	for _, file := range files {
		data, err := os.ReadFile(file)
		must(t, err)
		tr.kept = append(tr.kept, string(data))
	}
	return result
}

func pipeOf(t *testing.T, lines []string) *os.File {
	r, w, err := os.Pipe()
	must(t, err)
	_, err = w.WriteString(strings.Join(lines, ""))
	must(t, errors.Join(err, w.Close()))
	return r
}

func TestARefusedStreamIsReadToItsEndAndKeepsItsNewest(t *testing.T) {
	lines := numbered(100)
	var tr *trial
	tr = newTrial(t, func(*Waiting) Outcome {
		if files, _ := os.ReadDir(tr.Spool.Dir()); len(files) > 6 {
			t.Errorf("%d segments are in the spool", len(files))
		}
		return Refused
	})
	result := tr.run(t, pipeOf(t, lines))
	if !slices.Equal(tr.dropped, lines[:95]) || !slices.Equal(tr.kept, lines[95:]) || result.DroppedBytes != 950 || result.Kept != 5 {
		t.Errorf("dropped %d, kept %q, %+v", len(tr.dropped), tr.kept, result)
	}
}

func TestAShortOutageDropsNothingAndLeavesNoDirectory(t *testing.T) {
	lines, failures := numbered(100), 0
	var tr *trial
	tr = newTrial(t, func(*Waiting) Outcome {
		if tr.queue.excess() != nil {
			failures++
		}
		if failures < 3 { // until the spool has been full for a while
			return Away
		}
		return Stored
	})
	tr.Retry = time.Hour
	tr.run(t, pipeOf(t, lines))
	if _, err := os.Stat(tr.root); !slices.Equal(tr.stored, lines) || err == nil {
		t.Errorf("stored %d and dropped %d; the root: %v", len(tr.stored), len(tr.dropped), err)
	}
}

func TestNothingOfAFileIsDropped(t *testing.T) {
	path := t.TempDir() + "/input"
	must(t, os.WriteFile(path, []byte(strings.Join(numbered(100), "")), 0o600))
	input, err := os.Open(path)
	must(t, err)
	tr := newTrial(t, func(*Waiting) Outcome { return Refused })
	if result := tr.run(t, input); len(tr.dropped) > 0 || result.Kept == 0 {
		t.Errorf("dropped %q, %+v", tr.dropped, result)
	}
}

func TestAnOversizedLeftoverHoldsNothingUp(t *testing.T) {
	for _, verdict := range []Outcome{Refused, TooLarge} {
		tr := newTrial(t, func(w *Waiting) Outcome {
			if w.Size > 10 {
				return verdict
			}
			return Stored
		})
		tr.Retry, tr.MaxBytes = time.Hour, 1000
		must(t, os.WriteFile(tr.Spool.Dir()+"/1", make([]byte, 20), 0o600))
		lines := numbered(20)
		if result := tr.run(t, pipeOf(t, lines)); !slices.Equal(tr.stored, lines) || len(tr.kept) != 1 || result.Kept != 0 {
			t.Errorf("verdict %d: stored %d, kept %q, %+v", verdict, len(tr.stored), tr.kept, result)
		}
	}
}
