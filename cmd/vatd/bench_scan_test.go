package main

import (
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
)

func benchFind(b *testing.B, t *benchTree) func() time.Duration {
	return func() time.Duration {
		return benchCommand(b, exec.Command("find", t.root, "-type", "f", "-printf", `%b %T@ %p\n`))
	}
}

// benchScan times a daemon with no state, from its start until every file is indexed.
func benchScan(b *testing.B, t *benchTree) {
	n := t.node(b, benchTerms{})
	var memory benchMemory
	var index int64
	rounds := 5
	if t.bytes == 0 { // the odd shapes have no target
		rounds = 3
	}
	s := benchInTurn(rounds, benchFind(b, t), func() time.Duration {
		rig.Must(b, os.RemoveAll(n.Dir+"/state"))
		defer n.Stop()
		took := benchTime(func() {
			benchLaunch(b, n)
			memory.during(n, func() {
				if v := benchSettle(b, n); v.Files != int64(t.files) || v.UnmanagedFiles != 0 || v.State != api.StateOK {
					b.Fatalf("the scan ended with %+v", v)
				}
			})
		})
		info, err := os.Stat(n.Dir + "/state/vatd.db")
		rig.Must(b, err)
		index = max(index, info.Size())
		return took
	})
	b.ReportMetric(s[0], "find-s")
	b.ReportMetric(s[1], "vatd-s")
	b.ReportMetric(s[1]/s[0], "vatd/find")
	b.ReportMetric(float64(index)/float64(t.files), "index-B/file")
	memory.report(b)
}

// benchRestart times a daemon on a full vat, from its start until it has answered
// a place for which it had to delete. The scan that follows counts only for memory.
func benchRestart(b *testing.B, t *benchTree) {
	const headroom = 16
	n := t.node(b, benchTerms{headroom: headroom}).Start()
	n.Stop()
	var memory benchMemory
	files := int64(headroom)
	s := benchInTurn(5, benchFind(b, t), func() time.Duration {
		defer n.Stop()
		files += 100 // what the rounds before freed is still free
		took := benchTime(func() {
			benchLaunch(b, n)
			_, err := n.Client.Place(b.Context(), api.PlaceRequest{Class: "video", Size: files * benchBlock})
			rig.Must(b, err)
			// Until the scan has counted the directories, a place may fit without deleting.
			rig.Eventually(b, "100 files are deleted", func() bool { return benchStatus(b, n).DeletedFiles >= 100 })
		})
		memory.during(n, func() { benchSettle(b, n) })
		return took
	})
	b.ReportMetric(s[0], "find-s")
	b.ReportMetric(s[1], "vatd-s")
	b.ReportMetric(s[1]/s[0], "vatd/find")
	memory.report(b)
}

// benchGrowth times the same small jobs on two daemons, one with ten times the files.
func benchGrowth(b *testing.B, small, large *benchTree) {
	terms := benchTerms{headroom: 16}
	benchFreeAndEpoch(b, "100k", "1M", small.node(b, terms).Start(), large.node(b, terms).Start())
}

// benchFreeAndEpoch compares two nodes whose vats are exactly full.
func benchFreeAndEpoch(b *testing.B, firstName, secondName string, first, second *rig.Node) {
	var frees, epochs []func() time.Duration
	for _, n := range []*rig.Node{first, second} {
		room := int64(0)
		frees = append(frees, func() time.Duration {
			room += 100 * benchBlock
			return benchTime(func() {
				if r, err := n.Client.Reclaim(b.Context(), api.ReclaimRequest{Free: room}); err != nil || r.Files != 100 {
					b.Fatalf("freed %d files: %v", r.Files, err)
				}
			})
		})
		epochs = append(epochs, func() time.Duration {
			return benchTime(func() {
				_, err := n.Client.RunEpoch(b.Context())
				rig.Must(b, err)
			})
		})
	}
	report := func(job string, s []float64) {
		b.ReportMetric(1000*s[0], job+"-"+firstName+"-ms")
		b.ReportMetric(1000*s[1], job+"-"+secondName+"-ms")
		b.ReportMetric(s[1]/s[0], job+"-"+secondName+"/"+firstName)
	}
	report("free", benchInTurn(51, frees...))
	report("epoch", benchInTurn(51, epochs...))
}
