package main

import (
	"bufio"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"
)

// writeSizeTable writes files as in ExaPlan's §V-C, with small random requests.
func writeSizeTable(b *testing.B, rows int) string {
	path := filepath.Join(b.TempDir(), "objects.csv")
	file, err := os.Create(path)
	if err != nil {
		b.Fatal(err)
	}
	defer file.Close()
	w, r := bufio.NewWriter(file), rand.New(rand.NewPCG(1, 1))
	fmt.Fprintln(w, "name,size,rate,request_size")
	for i := range rows {
		size := 274e6 * math.Exp(1.5*r.NormFloat64())
		request := size * r.ExpFloat64() / 100
		rate := 1e-6 * math.Pow(2e3, r.Float64()) / (0.5e-3 + request/350e6)
		fmt.Fprintf(w, "file%d,%d,%.6g,%d\n", i, int64(size), rate, int64(request))
	}
	if err := w.Flush(); err != nil {
		b.Fatal(err)
	}
	return path
}

// sizeCost is the least of several runs of a program.
type sizeCost struct {
	wall, cpu time.Duration
	peakKiB   int64
}

func (c *sizeCost) run(b *testing.B, name string, args ...string) {
	cmd, start := exec.Command(name, args...), time.Now()
	if out, err := cmd.CombinedOutput(); err != nil {
		b.Fatalf("%s: %v\n%s", name, err, out)
	}
	state := cmd.ProcessState
	got := sizeCost{time.Since(start), state.UserTime() + state.SystemTime(), state.SysUsage().(*syscall.Rusage).Maxrss}
	if c.wall > 0 {
		got = sizeCost{min(c.wall, got.wall), min(c.cpu, got.cpu), min(c.peakKiB, got.peakKiB)}
	}
	*c = got
}

// BenchmarkSize runs the whole command beside awk summing one column of the same
// file. The targets are 3 × awk for a million objects and 1.5 × for ten million.
func BenchmarkSize(b *testing.B) {
	const devices = "../../docs/examples/devices-exaplan.toml"
	_, noMawk := exec.LookPath("mawk") // the fastest awk, where awk is another
	for _, rows := range []int{1_000_000, 10_000_000} {
		b.Run(fmt.Sprint(rows), func(b *testing.B) {
			path := writeSizeTable(b, rows)
			sum := []string{"-F,", "{ sum += $2 } END { print sum }", path}
			for _, mode := range [][]string{{"cheapest"}, {"budget", "--budget", fmt.Sprint(rows / 2)}} {
				b.Run(mode[0], func(b *testing.B) {
					var awk, mawk, size sizeCost
					for b.Loop() {
						for range 2 {
							awk.run(b, "awk", sum...)
							size.run(b, "vatctl", append([]string{"size", "--objects", path, "--devices", devices}, mode[1:]...)...)
							if noMawk == nil {
								mawk.run(b, "mawk", sum...)
							}
						}
					}
					b.ReportMetric(float64(size.wall.Nanoseconds()), "ns/op")
					b.ReportMetric(size.wall.Seconds()/awk.wall.Seconds(), "x-awk")
					b.ReportMetric(size.cpu.Seconds()/awk.cpu.Seconds(), "x-awk-cpu")
					if noMawk == nil {
						b.ReportMetric(size.wall.Seconds()/mawk.wall.Seconds(), "x-mawk")
						b.ReportMetric(size.cpu.Seconds()/mawk.cpu.Seconds(), "x-mawk-cpu")
					}
					b.ReportMetric(float64(size.peakKiB)/1024, "peak-MiB")
				})
			}
		})
	}
}
