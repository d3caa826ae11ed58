package tracefile

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/policy/trace"
)

// blockLayer writes the events of requests as a kernel would.
type blockLayer struct {
	random  *rand.Rand
	device  string
	actions string // those that the trace keeps
	text    *strings.Builder
	now     time.Duration
}

func (k *blockLayer) event(action string, read bool, sector int64, sign string, number int64) {
	k.now += time.Microsecond
	if strings.Contains(k.actions, action) {
		flags := map[bool]string{true: "RA", false: "WS"}[read]
		fmt.Fprintf(k.text, "%s 0 1 %.9f 7 %s %s %d %s %d [a]\n", k.device, k.now.Seconds(), action, flags, sector, sign, number)
	}
}

// queue builds requests at sector, from parts that merge or from one that is split.
func (k *blockLayer) queue(sector int64) []trace.Request {
	const page = 8 // sectors
	read, at := k.random.IntN(2) == 0, k.now+time.Microsecond
	request := func(from, to int64) trace.Request {
		return trace.Request{At: at, Source: k.device, Offset: from * sectorSize, Size: (to - from) * sectorSize, Read: read}
	}
	if k.random.IntN(4) == 0 {
		k.event("Q", read, sector, "+", 3*page)
		k.event("X", read, sector, "/", sector+2*page)
		return []trace.Request{request(sector, sector+2*page), request(sector+2*page, sector+3*page)}
	}
	from, to := sector, sector+page
	k.event("Q", read, from, "+", page)
	k.event("G", read, from, "+", page)
	for range k.random.IntN(6) {
		action, part := "M", to
		if k.random.IntN(3) == 0 {
			action, part = "F", from-page
		}
		k.event("Q", read, part, "+", page)
		k.event(action, read, part, "+", page)
		from, to = min(from, part), max(to, part+page)
	}
	return []trace.Request{request(from, to)}
}

// serve issues requests in any order. The disk turns some away at first.
func (k *blockLayer) serve(requests []trace.Request) {
	for _, i := range k.random.Perm(len(requests)) {
		actions := []string{"D", "C"}
		if k.random.IntN(5) == 0 {
			actions = []string{"D", "R", "D", "C"}
		}
		for _, action := range actions {
			k.event(action, requests[i].Read, requests[i].Offset/sectorSize, "+", requests[i].Size/sectorSize)
		}
	}
}

// Each device keeps other events, and all must give the requests that the disk saw.
func TestBlkparseCountsRequestsAfterMerging(t *testing.T) {
	var text strings.Builder
	var devices []*blockLayer
	for i, actions := range []string{"QGMFXDRC", "QXDR", "QGMFXC"} {
		devices = append(devices, &blockLayer{random: rand.New(rand.NewPCG(1, uint64(i))), device: fmt.Sprint("8,", i), actions: actions, text: &text})
	}
	var want []trace.Request
	for len(want) < 4*maxWaiting {
		for _, k := range devices {
			var batch []trace.Request
			for place := range int64(5) { // every batch goes to the same places
				batch = append(batch, k.queue(100+place*200)...)
			}
			k.serve(batch)
			want = append(want, batch...)
		}
	}
	_, got, err := parseText(text.String(), Options{})
	if err != nil || len(got) != len(want) {
		t.Fatalf("got %d requests, want %d; %v", len(got), len(want), err)
	}
	order := func(a, b trace.Request) int {
		return cmp.Or(cmp.Compare(a.Source, b.Source), cmp.Compare(a.At, b.At), cmp.Compare(a.Offset, b.Offset))
	}
	slices.SortFunc(got, order)
	slices.SortFunc(want, order)
	for i := range want {
		if got[i] != want[i] {
			t.Fatalf("request %d is %+v, want %+v", i, got[i], want[i])
		}
	}
}

func TestBlkparseAtTheEdgesOfATrace(t *testing.T) {
	const text = `8,0 0 1 0.1 0 C R 900 + 8 [0]
8,0 0 2 0.2 7 Q W 8 + 8 [a]
8,0 0 3 0.2 7 M W 8 + 8 [a]
8,0 0 4 0.3 7 D W 0 + 16 [a]
8,0 0 5 0.4 7 Q R 500 + 8 [a]
`
	// The first request was issued before the trace began. The second was queued before, and the last not issued by its end.
	_, got, err := parseText(text, Options{})
	if err != nil || len(got) != 2 || got[0].Size != 16*sectorSize || got[1].Offset != 500*sectorSize {
		t.Errorf("got %+v, %v", got, err)
	}
}
