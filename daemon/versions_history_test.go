package daemon

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/route"
)

type registerAct string

const (
	created   registerAct = "created"   // by a put that asked every node
	written   registerAct = "written"   // by an overwrite, or by a put that said whom it could not ask
	attempted registerAct = "attempted" // by a put that failed, and may have been stored all the same
	fetched   registerAct = "fetched"
	emptied   registerAct = "emptied" // a vat has deleted by value, perhaps this name
)

// A registerCall is what one call did to a name. The value of a name that is absent is "".
type registerCall struct {
	act         registerAct
	name, value string
}

// deletableRegister is what each name has to behave like.
var deletableRegister = porcupine.NondeterministicModel{
	Init: func() []any { return []any{""} },
	Step: func(state, input, _ any) []any {
		switch call := input.(registerCall); {
		case call.act == emptied:
			return []any{state, ""}
		case call.act == fetched && state != call.value, call.act == created && state != "":
			return nil
		default:
			return []any{call.value}
		}
	},
}

// A registerHistory has clients on every node put, overwrite and get a few names.
type registerHistory struct {
	t     *testing.T
	nodes []*bench
	names []string
	began time.Time
	done  []atomic.Int64 // calls, by client
	quota atomic.Int64   // of calls for each, so that none spins while another waits
	stop  func()
	// overwriteOnly is for a node without etcd, where a plain put goes ahead on the writer's word that its name is new.
	overwriteOnly bool

	mu     sync.Mutex
	calls  []porcupine.Operation
	lastOn map[string]string // the vat that a put has answered with, by name
	counts map[string]int
}

const clientsPerNode, callsPerStep = 2, 10

func startRegisterHistory(t *testing.T, nodes []*bench, overwriteOnly bool) *registerHistory {
	h := &registerHistory{t: t, nodes: nodes, overwriteOnly: overwriteOnly, names: strings.Fields("p q r s t u"), began: time.Now(),
		done: make([]atomic.Int64, clientsPerNode*len(nodes)), lastOn: map[string]string{}, counts: map[string]int{}}
	var stopping atomic.Bool
	var clients sync.WaitGroup
	h.stop = func() { stopping.Store(true); clients.Wait() }
	t.Cleanup(h.stop)
	for i := range h.done {
		clients.Go(func() {
			for tick := time.Tick(10 * time.Millisecond); !stopping.Load(); <-tick {
				if h.done[i].Load() >= h.quota.Load() {
					continue
				}
				b, name := nodes[i%len(nodes)], h.names[rand.N(len(h.names))]
				if choice := rand.N(10); choice < 4 {
					_ = h.put(b, api.PutRequest{Class: "any", Name: name, Overwrite: choice > 0 || h.overwriteOnly}, fmt.Sprint(i, "/", h.done[i].Load()))
				} else {
					_ = h.get(b, name, choice < 7)
				}
				h.done[i].Add(1)
			}
		})
	}
	return h
}

func (h *registerHistory) now() int64 { return int64(time.Since(h.began)) }

func (h *registerHistory) record(start int64, call registerCall, detail string) {
	end := h.now()
	h.mu.Lock()
	defer h.mu.Unlock()
	h.counts[string(call.act)]++
	h.calls = append(h.calls, porcupine.Operation{Input: call, Output: detail, Call: start, Return: end})
}

func (h *registerHistory) put(b *bench, req api.PutRequest, value string) error {
	start, act := h.now(), written
	stored, err := b.putText(req, value)
	if err != nil {
		act = attempted
	} else if !req.Overwrite && len(stored.Missing) == 0 {
		act = created
	}
	h.record(start, registerCall{act, req.Name, value}, fmt.Sprint("through ", b.name, " to ", stored.Vat, stored.Missing, req.Overwrite, err))
	h.mu.Lock()
	defer h.mu.Unlock()
	h.lastOn[req.Name] = cmp.Or(stored.Vat, h.lastOn[req.Name])
	if err == nil && len(stored.Missing) > 0 {
		h.counts["missed"]++
	}
	return err
}

func (h *registerHistory) get(b *bench, name string, nameVat bool) error {
	req := api.GetRequest{Class: "any", Name: name}
	if nameVat { // half of the time, one that may have an older copy
		h.mu.Lock()
		req.Vat = []string{h.lastOn[name], h.nodes[rand.N(len(h.nodes))].name + "1"}[rand.N(2)]
		h.mu.Unlock()
	}
	start := h.now()
	got, err := clusterGet(b, req)
	if err == nil || route.HasCode(err, api.CodeNotFound) {
		h.record(start, registerCall{fetched, name, string(got)}, fmt.Sprint("through ", b.name, " ", req.Vat, err))
	}
	return err
}

// empty has a node's vat delete all that it has, by value.
func (h *registerHistory) empty(b *bench) {
	vat := b.node.vats.Current().Keepers[0].Status()
	start := h.now()
	_, err := b.Reclaim(b.ctx, api.ReclaimRequest{Vat: vat.Name, Free: vat.CapacityBytes - vat.HeadroomBytes})
	must(h.t, err)
	for _, name := range h.names {
		h.record(start, registerCall{act: emptied, name: name}, vat.Name)
	}
}

// proceed waits until the clients have made their calls, and starts them on the next. The step that follows so meets calls under way.
func (h *registerHistory) proceed() {
	h.t.Helper()
	h.quota.Add(callsPerStep / 2)
	for i := range h.done {
		eventually(h.t, "the clients go on", func() bool { return h.done[i].Load() >= h.quota.Load() })
	}
	h.quota.Add(callsPerStep / 2)
	eventually(h.t, "the clients start", func() bool { return h.done[0].Load() > h.quota.Load()-callsPerStep/2 })
}

// check ends with each name overwritten once more, which must leave one copy and no alert.
func (h *registerHistory) check() {
	h.stop()
	awaitWholeCluster(h.nodes...)
	for _, name := range h.names {
		for _, b := range h.nodes {
			_ = h.get(b, name, false) // it may refuse
		}
		eventually(h.t, name+" can be overwritten", func() bool {
			return h.put(h.nodes[0], api.PutRequest{Class: "any", Name: name, Overwrite: true}, fmt.Sprint("last", h.now())) == nil
		})
		eventually(h.t, name+" can be read", func() bool { return h.get(h.nodes[1], name, false) == nil })
		h.checkName(name)
	}
	eventually(h.t, "each name has one copy", func() bool {
		copies := 0
		for _, b := range h.nodes {
			copies += len(b.files("v"))
		}
		return copies == len(h.names)
	})
	moves, err := h.nodes[0].Moves(h.t.Context())
	must(h.t, err)
	for _, move := range moves.Moves {
		h.counts["files moved"] += int(move.MovedFiles)
	}
	h.t.Logf("calls: %v", h.counts)
}

func (h *registerHistory) checkName(name string) {
	var calls []porcupine.Operation
	for _, op := range h.calls {
		call := op.Input.(registerCall)
		if call.name != name {
			continue
		} else if call.act == attempted { // it counts only if it was read, and may then have been stored at any later time
			read := registerCall{fetched, name, call.value}
			if !slices.ContainsFunc(h.calls, func(other porcupine.Operation) bool { return other.Input == read }) {
				continue
			}
			op.Return = math.MaxInt64
		}
		calls = append(calls, op)
	}
	result, info := porcupine.CheckOperationsVerbose(deletableRegister.ToModel(), calls, time.Minute)
	if result == porcupine.Ok {
		return
	}
	explained := len(slices.MaxFunc(info.PartialLinearizations()[0], func(a, b []int) int { return len(a) - len(b) }))
	h.t.Errorf("the history of %s is %s, near the end of:", name, result)
	for _, op := range calls[max(explained-40, 0):min(explained+6, len(calls))] {
		h.t.Log(time.Duration(op.Call), time.Duration(op.Return), op.Input, op.Output)
	}
}

func isolating(names ...string) func(from, to string) bool {
	return func(from, to string) bool {
		return to != "etcd" && (slices.Contains(names, from) || slices.Contains(names, to))
	}
}

const withoutEtcd = "partition from etcd too"

// In each fault, nodes go away in turn, so that one which has missed puts is back while one that knows of them is not.
var historyFaults = map[string]func(h *registerHistory, w *wires){
	"restarts": func(h *registerHistory, _ *wires) {
		h.nodes[0].stop()
		for i, b := range h.nodes {
			h.proceed()
			if i+1 < len(h.nodes) {
				h.empty(h.nodes[i+1])
				h.nodes[i+1].stop()
			}
			b.start()
		}
	},
	"partitions": func(h *registerHistory, w *wires) {
		for _, cut := range []func(from, to string) bool{
			isolating("a"), isolating("b"), isolating(),
			func(from, to string) bool { return from == "a" && to == "c" }, isolating("c"),
		} {
			w.partition(cut)
			h.proceed()
		}
		h.empty(h.nodes[1])
		w.partition(isolating())
	},
	withoutEtcd: func(h *registerHistory, w *wires) {
		for _, cut := range []func(from, to string) bool{func(from, to string) bool { return from == "c" || to == "c" }, isolating("a")} {
			w.partition(cut)
			h.proceed()
		}
		w.partition(isolating())
	},
	"lost answers": func(h *registerHistory, w *wires) {
		w.loseAnswers(true)
		for _, names := range [][]string{{"a"}, {}, {"b"}, {"c"}} {
			w.partition(isolating(names...))
			h.proceed()
		}
		w.loseAnswers(false)
		w.partition(isolating())
	},
	"drains": func(h *registerHistory, w *wires) {
		for i, names := range [][]string{{}, {}, {"c"}, {}, {"a"}, {}} {
			b := h.nodes[i%len(h.nodes)]
			_, err := b.Drain(b.ctx, api.DrainRequest{Vat: b.name + "1"})
			w.partition(isolating(names...))
			h.proceed()
			if err == nil { // it may refuse while a node is away
				must(h.t, b.Undrain(b.ctx, api.UndrainRequest{Vat: b.name + "1"}))
			}
		}
		h.empty(h.nodes[0])
	},
}

func TestHistoriesOfObjectsAreLinearizable(t *testing.T) {
	t.Parallel()
	for name, fault := range historyFaults {
		t.Run(name, func(t *testing.T) {
			w, skews := newWires(), []time.Duration{20 * time.Minute, 0, -20 * time.Minute}
			_, nodes := startNodes(t, len(skews), "", w.plug, func(b *bench) {
				skew := skews[b.name[0]-'a']
				b.skew.Store(int64(skew))
				b.text = strings.Replace(b.text, "[cluster]\n", "[cluster]\nlease_ttl = \"2s\"\n", 1)
				b.onUpload = func(file *os.File) {
					if err := os.Chtimes(fmt.Sprint("/proc/self/fd/", file.Fd()), time.Time{}, time.Now().Add(skew)); err != nil {
						t.Error(err)
					}
				}
			})
			h := startRegisterHistory(t, nodes, name == withoutEtcd)
			h.proceed()
			fault(h, w)
			h.proceed()
			h.check()
		})
	}
}
