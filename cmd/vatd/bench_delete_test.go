package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
)

// benchExpiry starts the daemon on a whole tree, gives its classes a max_age,
// and calls meanwhile until the old files are out of the index and in the log.
// It leaves the daemon running.
func benchExpiry(b *testing.B, t *benchTree, n *rig.Node, terms benchTerms, memory *benchMemory, meanwhile func()) (took time.Duration) {
	n.Configure(t.config(terms))
	benchLaunch(b, n)
	benchSettle(b, n)
	terms.expire = true
	n.Configure(t.config(terms))
	memory.during(n, func() {
		took = benchTime(func() {
			rig.Must(b, n.Process.Signal(syscall.SIGHUP))
			for deadline := time.Now().Add(10 * time.Minute); benchStatus(b, n).DeletedFiles < benchOld; meanwhile() {
				if time.Now().After(deadline) {
					b.Fatalf("deleting has not ended: %+v", benchStatus(b, n))
				}
			}
		})
	})
	return took
}

// benchDelete has each contender delete the same old files, and puts them back in between.
func benchDelete(b *testing.B, t *benchTree) {
	benchNeeds(b, "systemd-tmpfiles")
	n := t.node(b, benchTerms{})
	var list strings.Builder
	for i := range t.files {
		if t.old(i) {
			fmt.Fprintf(&list, "%s/%s\x00", t.dir(i), t.base(i))
		}
	}
	// Like vatd, it is to go by the time of the last write alone.
	rule := fmt.Appendf(nil, "e %s - - - mM:%s\n", t.root, t.cutoff())
	rig.Must(b, os.WriteFile(n.Dir+"/tmpfiles.conf", rule, 0o644))
	checked := func(remove func() time.Duration) func() time.Duration {
		return func() time.Duration {
			t.fill(b, t.old)
			took := remove()
			if left := t.count(b); left != t.files-benchOld {
				b.Fatalf("%d of %d files are left", left, t.files)
			}
			return took
		}
	}
	var memory benchMemory
	s := benchInTurn(3,
		checked(func() time.Duration {
			defer n.Stop()
			return benchExpiry(b, t, n, benchTerms{}, &memory, func() { time.Sleep(10 * time.Millisecond) })
		}),
		checked(func() time.Duration {
			return benchCommand(b, exec.Command("systemd-tmpfiles", "--clean", n.Dir+"/tmpfiles.conf"))
		}),
		checked(func() time.Duration {
			cmd := exec.Command("xargs", "-0", "rm")
			cmd.Dir, cmd.Stdin = t.root, strings.NewReader(list.String())
			return benchCommand(b, cmd)
		}))
	b.ReportMetric(s[0], "vatd-s")
	b.ReportMetric(s[1], "tmpfiles-s")
	b.ReportMetric(s[2], "rm-s")
	b.ReportMetric(s[0]/s[1], "vatd/tmpfiles")
	b.ReportMetric(s[0]/s[2], "vatd/rm")
	memory.report(b)
}

// benchCalls is the calls of one route, made by several clients at once.
type benchCalls struct {
	call    func(ctx context.Context, client int) error
	clients [16][]time.Duration
	elapsed time.Duration
}

func (c *benchCalls) burst(b *testing.B, length time.Duration) {
	began := time.Now()
	var group errgroup.Group
	for i := range c.clients {
		group.Go(func() (err error) {
			for err == nil && time.Since(began) < length {
				c.clients[i] = append(c.clients[i], benchTime(func() { err = c.call(b.Context(), i) }))
			}
			return err
		})
	}
	rig.Must(b, group.Wait())
	c.elapsed += time.Since(began)
}

func (c *benchCalls) report(b *testing.B, name string) (rate, p99 float64) {
	var all []time.Duration
	for _, times := range c.clients {
		all = append(all, times...)
	}
	rate, p99 = float64(len(all))/c.elapsed.Seconds(), 1000*benchQuantile(all, 0.99).Seconds()
	b.ReportMetric(rate, name+"/s")
	b.ReportMetric(p99, name+"-p99-ms")
	return rate, p99
}

// benchPlace alternates bursts of place and ping for as long as a mass deletion
// lasts, each going first in turn. An epoch is asked for whenever none is under way.
func benchPlace(b *testing.B, t *benchTree) {
	terms := benchTerms{spares: 2}
	n := t.node(b, terms)
	ping := benchCalls{call: func(ctx context.Context, _ int) error { return n.Client.Ping(ctx) }}
	place := benchCalls{call: func(ctx context.Context, client int) error {
		_, err := n.Client.Place(ctx, api.PlaceRequest{Class: [...]string{"video", "packets", "logs", "sensors"}[client%4], Size: benchBlock})
		return err
	}}
	var memory benchMemory
	order := []*benchCalls{&ping, &place}
	for range 3 {
		t.fill(b, t.old)
		var epochs errgroup.Group
		epochs.SetLimit(1)
		benchExpiry(b, t, n, terms, &memory, func() {
			for _, calls := range order {
				epochs.TryGo(func() error { _, err := n.Client.RunEpoch(b.Context()); return err })
				calls.burst(b, 100*time.Millisecond)
			}
			slices.Reverse(order)
		})
		rig.Must(b, epochs.Wait())
		n.Stop()
	}
	pingRate, pingP99 := ping.report(b, "ping")
	placeRate, placeP99 := place.report(b, "place")
	b.ReportMetric(placeRate/pingRate, "rate-place/ping")
	b.ReportMetric(placeP99/pingP99, "p99-place/ping")
	memory.report(b)
}
