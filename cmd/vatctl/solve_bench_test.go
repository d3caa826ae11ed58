package main

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/vatd-project/vatd/policy/placement"
)

// solveProcess is what running a program took.
type solveProcess struct {
	output    []byte
	cpu, wall time.Duration
	peakMB    float64
}

func runSolveProcess(b *testing.B, program string, args ...string) solveProcess {
	b.Helper()
	cmd, start := exec.CommandContext(b.Context(), program, args...), time.Now()
	output, err := cmd.Output()
	if err != nil {
		b.Fatalf("%s %v: %v", program, args, err)
	}
	state := cmd.ProcessState
	return solveProcess{output, state.UserTime() + state.SystemTime(), time.Since(start), float64(state.SysUsage().(*syscall.Rusage).Maxrss) / 1000}
}

// BenchmarkSolveBesideCLP times the whole process beside CLP's dual simplex on
// the exported LP. The large simulated states come from a rule of thumb, because
// hundreds of solves would take too long. CLP is stopped on the largest after a
// minute, unless VATD_LONG=1; the ratio is then an upper bound, and named so.
func BenchmarkSolveBesideCLP(b *testing.B) {
	if _, err := exec.LookPath("clp"); err != nil {
		b.Skip("needs clp, from Debian's coinor-clp")
	}
	vatctl := filepath.Join(b.TempDir(), "vatctl")
	runSolveProcess(b, "go", "build", "-o", vatctl, ".")
	b.Run("stored", func(b *testing.B) {
		data := os.Getenv("VATD_TESTDATA")
		if data == "" {
			b.Skip("needs the folder of test data that VATD_TESTDATA names")
		}
		solveBesideCLP(b, vatctl, filepath.Join(data, "states", "full-200x2000.json.gz"), 21)
	})
	for _, size := range []struct {
		vats, classes, policy string
		rounds                int
	}{{"20", "200", "lp", 21}, {"200", "2000", "min-intermediate", 1}, {"1000", "2000", "min-intermediate", 1}} {
		b.Run(size.vats+"x"+size.classes, func(b *testing.B) {
			state := filepath.Join(b.TempDir(), "state.json")
			runSolveProcess(b, vatctl, "simulate", "placement", "--epochs", "200", "--state", state,
				"--vats", size.vats, "--classes", size.classes, "--policy", size.policy)
			var limit []string
			if size.vats == "1000" && os.Getenv("VATD_LONG") != "1" {
				limit = []string{"-seconds", "60"}
			}
			solveBesideCLP(b, vatctl, state, size.rounds, limit...)
		})
	}
}

// solveBesideCLP lets the two take turns, and reports the medians of the rounds.
func solveBesideCLP(b *testing.B, vatctl, state string, rounds int, clpFlags ...string) {
	b.Helper()
	mps := filepath.Join(b.TempDir(), "state.mps")
	// Not in this process: the kernel counts its memory in the peak of each program that it starts.
	runSolveProcess(b, vatctl, "solve", state, "--mps", mps)
	var ours, clp solveProcess
	var seconds, cpu, wall []float64
	for b.Loop() {
		for range rounds {
			ours = runSolveProcess(b, vatctl, "solve", "--json", state)
			clp = runSolveProcess(b, "clp", slices.Concat([]string{mps}, clpFlags, []string{"-dualsimplex"})...)
			seconds = append(seconds, ours.cpu.Seconds())
			cpu, wall = append(cpu, ours.cpu.Seconds()/clp.cpu.Seconds()), append(wall, ours.wall.Seconds()/clp.wall.Seconds())
		}
	}
	var plan placement.Plan
	if err := json.Unmarshal(ours.output, &plan); err != nil || plan.Gap > 1e-8 {
		b.Fatalf("gap %g, %v", plan.Gap, err)
	}
	unit := "%s/clp"
	if found := regexp.MustCompile(`Optimal objective (\S+)`).FindSubmatch(clp.output); found == nil {
		unit = "%s/clp-at-most"
	} else if want, err := strconv.ParseFloat(string(found[1]), 64); err != nil || math.Abs(plan.Objective/want-1) > 1e-6 {
		b.Errorf("objective %.10g, clp has %s", plan.Objective, found[1])
	}
	median := func(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(seconds), "cpu-s")
	b.ReportMetric(median(cpu), fmt.Sprintf(unit, "cpu"))
	b.ReportMetric(median(wall), fmt.Sprintf(unit, "wall"))
	b.ReportMetric(ours.peakMB, "peak-MB")
}
