package cluster

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"sync"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	"pgregory.net/rapid"

	"github.com/vatd-project/vatd/daemon/internal/etcdtest"
)

// drawNode gives a node some of twenty classes, each idle or used in one way, and accepted by some of its vats.
func drawNode(t *rapid.T, name string) (Report, Fingerprints) {
	r, classes := Report{Node: name, Horizon: 60}, Fingerprints{}
	for i := range rapid.IntRange(0, 2).Draw(t, "vats") {
		r.Vats = append(r.Vats, VatReport{Name: fmt.Sprint(name, i), Capacity: 1 << 30})
	}
	for _, i := range rapid.SliceOfDistinct(rapid.IntRange(0, 19), rapid.ID).Draw(t, "classes") {
		version := rapid.SampledFrom([]int{0, 0, 0, 1}).Draw(t, "version")
		c := ClassReport{Name: fmt.Sprint("c", i), Value: float64(i + 50*version), FallbackReadRate: float64(i)}
		switch use := rapid.IntRange(0, 8).Draw(t, "use"); {
		case use == 1:
			c.Incoming = 7
		case use == 2:
			c.StoredBytes = 7
		case use == 3:
			c.ReadLoad = 7
		case use == 4 && len(r.Vats) > 0:
			r.Vats[0].Stored = append(r.Vats[0].Stored, Stored{c.Name, 1, 7})
		}
		for _, v := range r.Vats {
			if rapid.Bool().Draw(t, "accepts") {
				c.Vats = append(c.Vats, v.Name)
			}
		}
		r.Classes, classes[c.Name] = append(r.Classes, c), fmt.Sprint(version)
	}
	return r, classes
}

func TestLeavingOutIdleClassesChangesNoState(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		leader, classes := drawNode(t, "leader")
		table := newClassTable(classes)
		whole, short, idle := []Report{leader}, []Report{leader}, []idleClasses{{}}
		for _, name := range []string{"a", "b"} {
			r, own := drawNode(t, name)
			got, left, err := decodeReport(name, must(encodeReport(table.withoutIdle(r, own))))
			if err != nil {
				t.Fatal(err)
			}
			whole, short, idle = append(whole, r), append(short, got), append(idle, left)
		}
		table.restoreIdle(short, idle)
		if want, got := merge(whole, Settings{Epoch: 1e9}, nil), merge(short, Settings{Epoch: 1e9}, nil); !reflect.DeepEqual(want, got) {
			t.Fatalf("want %+v\ngot  %+v", want, got)
		}
	})
}

func listedBy(t *testing.T, client *clientv3.Client, node string) (round int64, classes []string) {
	for _, kv := range must(client.Get(t.Context(), "/vatd/"+nodeKey(reportKeys, node))).Kvs {
		p := must(parseParcel(kv.Value))
		report, _, err := decodeReport(node, p.body)
		check(t, err)
		for _, c := range report.Classes {
			classes = append(classes, c.Name)
		}
		round = p.Round
	}
	return round, classes
}

func TestIdleClassesAreListedOnlyForALeaderThatNeedsThem(t *testing.T) {
	t.Parallel()
	url := etcdtest.New(t).URL
	client := etcdtest.Client(t, url)
	start := func(name string, idle ...string) *testNode {
		n, classes := newNode(url, name), Fingerprints{"video": "1"}
		for _, class := range idle {
			n.report.Classes, classes[class] = append(n.report.Classes, ClassReport{Name: class, Value: 50, Vats: []string{name + "1"}}), "1"
		}
		n.Announce(n.vats, classes)
		return n.start(t)
	}

	// A leader of the first release stands for election, and opens a round with no value.
	must(client.Put(t.Context(), "/vatd/"+candidateKey(1), "released"))
	start("a", "logs")
	eventually(t, "a is next in line", func() bool {
		return must(client.Get(t.Context(), "/vatd/"+electionKey, clientv3.WithPrefix())).Count == 2
	})
	b, c := start("b", "logs"), start("c", "audio", "logs")
	opened := must(client.Put(t.Context(), "/vatd/"+roundKey, "")).Header.Revision
	eventually(t, "b lists every class", func() bool {
		round, classes := listedBy(t, client, "b")
		return round == opened && slices.Equal(classes, []string{"video", "logs"})
	})

	must(client.Delete(t.Context(), "/vatd/"+candidateKey(1)))
	c.awaitPlanFor(t, "a", "b", "c")
	if shares := b.epoch(t).Placement.Shares; len(shares["logs"]) != 3 || shares["audio"]["c1"] != 1 {
		t.Errorf("the idle classes have the shares %v", shares)
	}
	for node, want := range map[string][]string{"b": {"video"}, "c": {"video", "audio"}} {
		if _, classes := listedBy(t, client, node); !slices.Equal(classes, want) {
			t.Errorf("%s lists %v", node, classes)
		}
	}
}

// revisionWatcher notes the revisions from which reports are watched for.
type revisionWatcher struct {
	clientv3.Watcher
	from chan int64
}

func (w revisionWatcher) Watch(ctx context.Context, key string, opts ...clientv3.OpOption) clientv3.WatchChan {
	if key == reportKeys {
		select {
		case w.from <- clientv3.OpGet(key, opts...).Rev():
		default:
		}
	}
	return w.Watcher.Watch(ctx, key, opts...)
}

// A watch from the past makes each plan up to 100 ms late, which drives the waterlines apart.
func TestReportsAreNotWatchedForFromThePast(t *testing.T) {
	t.Parallel()
	a := newNode(etcdtest.New(t).URL, "a")
	s := must(connect(t.Context(), a.Etcd))
	watcher := revisionWatcher{s.client.Watcher, make(chan int64, 1)}
	s.client.Watcher = watcher
	var running sync.WaitGroup
	running.Go(func() { _ = s.run(t.Context()) })
	t.Cleanup(running.Wait)
	a.awaitPlanFor(t, "a")
	if from := <-watcher.from; from != 0 {
		t.Errorf("the watch began at revision %d", from)
	}
}
