package probe

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

func run(ctx context.Context, t testing.TB, plan Plan) (Result, string, error) {
	file, err := os.Create(filepath.Join(t.TempDir(), "scratch"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	last := 0.0
	r, err := Run(ctx, file, plan, func(done float64) {
		if done < last || done > 1 {
			t.Errorf("progress went from %g to %g", last, done)
		}
		last = done
	})
	if errors.Is(err, ErrNoDirectIO) {
		t.Skip("needs a temporary directory with direct I/O")
	}
	return r, file.Name(), err
}

func TestTraceStaysInsideTheScratchFile(t *testing.T) {
	segment := []Request{{1 << 59, 1 << 30, true}, {MinScratch - 1, 5000, true}, {7, 0, false}}
	r, path, err := run(t.Context(), t, Plan{MinScratch, 200 * time.Millisecond, 3, [][]Request{segment, segment}})
	if len(r.Training) != 4 || len(r.HeldOut) != 1 {
		t.Fatalf("%+v, %v", r, err)
	}
	for _, s := range append(r.Training, r.HeldOut...) {
		if s.Requests < 3 || math.Mod(s.Bytes, block) != 0 {
			t.Errorf("sample %+v", s)
		}
	}
	if info, err := os.Stat(path); err != nil || info.Size() != MinScratch {
		t.Errorf("%v, %v", info, err)
	}
}

func TestStopsWhenCancelled(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if _, _, err := run(ctx, t, Plan{Scratch: MinScratch, Duration: time.Hour, Depth: 1}); !errors.Is(err, context.DeadlineExceeded) {
		t.Error(err)
	}
}

// BenchmarkAgainstFio reports the model's time for a random read over the time
// that fio measures on the same file.
func BenchmarkAgainstFio(b *testing.B) {
	if _, err := exec.LookPath("fio"); err != nil {
		b.Skip("needs fio")
	}
	r, path, err := run(b.Context(), b, Plan{Scratch: 256 << 20, Duration: 6 * time.Second, Depth: 1})
	if err != nil {
		b.Fatal(err)
	}
	worst, _ := r.Model.Errors(r.Training)
	b.ReportMetric(worst, "training-error")
	worst, _ = r.Model.Errors(r.HeldOut)
	b.ReportMetric(worst, "held-out-error")
	for _, kib := range []int{4, 64, 1024} {
		out, err := exec.Command("fio", "--name=x", "--filename="+path, "--readonly", "--direct=1", "--rw=randread", "--norandommap",
			fmt.Sprintf("--bs=%dk", kib), "--time_based", "--runtime=2", "--output-format=json").Output()
		var report struct {
			Jobs []struct{ Read struct{ IOPS float64 } }
		}
		if err := errors.Join(err, json.Unmarshal(out, &report)); err != nil {
			b.Fatalf("%v: %s", err, out)
		}
		b.ReportMetric(r.Model.ServiceTime(float64(kib<<10))*report.Jobs[0].Read.IOPS, fmt.Sprintf("x-fio-%dKiB", kib))
	}
}
