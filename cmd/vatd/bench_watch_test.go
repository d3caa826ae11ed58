package main

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/cmd/internal/rig"
)

// benchSmallCalls has dd write a file and read it back in calls of 4 KiB: outside the
// vat, in a directory of its own within it, and in one that has a thousand other files.
func benchSmallCalls(b *testing.B, t *benchTree) {
	n := t.node(b, benchTerms{}).Start()
	own := t.root + "/logs/own"
	rig.Must(b, os.Mkdir(own, 0o755))
	defer func() { rig.Must(b, os.Remove(own)) }()
	in := func(dir string) func() time.Duration {
		return func() time.Duration {
			benchSettle(b, n)
			path := dir + "/small-calls"
			defer func() { rig.Must(b, os.Remove(path)) }()
			write := benchCommand(b, exec.Command("dd", "if=/dev/zero", "of="+path, "bs=4k", "count=60000"))
			return write + benchCommand(b, exec.Command("dd", "if="+path, "bs=4k"))
		}
	}
	s := benchInTurn(15, in(n.Dir), in(own), in(t.root+"/"+t.dir(0)))
	b.ReportMetric(s[0], "outside-s")
	b.ReportMetric(s[1]/s[0], "own-dir/outside")
	b.ReportMetric(s[2]/s[0], "crowded-dir/outside")
}

// benchLogger appends a line of 100 bytes every 10 ms for 10 s, and counts what the daemon writes meanwhile.
func benchLogger(b *testing.B, t *benchTree) {
	const lines, every = 1000, 10 * time.Millisecond
	n := t.node(b, benchTerms{}).Start()
	path, line := t.root+"/logs/appended", strings.Repeat("x", 99)+"\n"
	log, err := os.Create(path)
	rig.Must(b, err)
	defer func() { rig.Must(b, os.Remove(path)) }()
	defer log.Close()
	benchSettle(b, n)
	before, began := benchWritten(b, n), time.Now()
	for i := range lines {
		time.Sleep(time.Until(began.Add(time.Duration(i) * every)))
		_, err := log.WriteString(line)
		rig.Must(b, err)
	}
	written := benchWritten(b, n) - before
	b.ReportMetric(written/1e6, "vatd-MB")
	b.ReportMetric(written/float64(lines*len(line)), "vatd/logger")
}

// benchWritten is the bytes that the daemon has had written to disks.
func benchWritten(b *testing.B, n *rig.Node) (bytes float64) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/io", n.Process.Pid))
	rig.Must(b, err)
	_, rest, _ := strings.Cut(string(text), "\nwrite_bytes:")
	_, err = fmt.Sscan(rest, &bytes)
	rig.Must(b, err)
	return bytes
}
