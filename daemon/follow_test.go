package daemon

import (
	"context"
	"fmt"
	"iter"
	"os"
	"testing"

	"github.com/vatd-project/vatd/daemon/api"
)

const followedNode = `
[[vat]]
name = "v"
path = "$DIR/v"
capacity = "64MiB"
[[class]]
name = "logs"
curve = { shape = "constant", initial = 50 }
max_age = "1d"
`

func TestFollowResumesAfterARestartAndTellsOfALostLog(t *testing.T) {
	b := startBench(t, followedNode)
	next, stop := iter.Pull2(b.Follow(b.ctx, api.FollowRequest{}, nil))
	defer stop()
	if page, err, _ := next(); err != nil || page.Next == 0 || page.Gap || len(page.Entries) > 0 {
		t.Fatalf("an empty log starts with %+v, %v", page, err)
	}
	var lastID uint64
	expect := func(round, files int, wantGap bool) {
		t.Helper()
		want, gap := map[api.Path]bool{}, false
		for i := range files {
			name := fmt.Sprint("v/logs/", round, "-", i)
			b.write(name, 1, 2*day)
			want[api.Path(b.path(name))] = true
		}
		b.reclaim()
		for len(want) > 0 {
			page, err, _ := next()
			must(t, err)
			gap = gap || page.Gap
			for _, e := range page.Entries {
				if e.ID <= lastID || !want[e.Path] || e.Action != api.ActionExpired {
					t.Fatalf("round %d: after id %d came %+v", round, lastID, e)
				}
				lastID = e.ID
				delete(want, e.Path)
			}
		}
		if gap != wantGap {
			t.Errorf("round %d: gap is %v", round, gap)
		}
	}
	expect(0, 300, false) // more than a page
	b.restart()
	expect(1, 3, false)
	b.stop()
	must(t, os.RemoveAll(b.path("state")))
	b.start()
	expect(2, 3, true)

	for _, err := range b.Follow(b.ctx, api.FollowRequest{Vat: "misspelt"}, nil) {
		if err == nil {
			t.Fatal("a vat that does not exist can be followed")
		}
	}
}

// Close is given all the time it wants, so only dismissing the follower makes it hear "stopping".
func TestAStopDismissesFollowers(t *testing.T) {
	b := startBench(t, followedNode)
	ctx, cancel := context.WithCancel(b.ctx)
	defer cancel()
	away, calls := make(chan error, 1), b.node.server.Calls()
	go func() {
		for _, err := range b.Follow(ctx, api.FollowRequest{}, func(err error) { away <- err }) {
			if err != nil && ctx.Err() == nil {
				away <- err
			}
		}
	}()
	eventually(t, "the follower waits", func() bool { return b.node.server.Calls() >= calls+2 })
	node := b.node
	b.node = nil
	must(t, node.Close(b.ctx))
	wantError(t, <-away, api.CodeUnavailable, "is stopping")
}
