package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/policy/capacity"
)

// sizeLive is the part of the JSON that --live adds.
type sizeLive struct {
	Bands []sizeBand `json:"bands"`
	// Requires is each class's label in ByClass, the plan that keeps classes whole.
	Requires map[string][]string `json:"requires,omitempty"`
	ByClass  *sizeSystem         `json:"by_class,omitempty"`
	// Tiers says the main plan, if that splits a class by age.
	Tiers   map[string][]classTier `json:"tiers,omitempty"`
	Missing []string               `json:"missing,omitempty"`

	classes []string
	split   bool // the main plan puts a class on more than one tier
}

// sizeBand is a class's files of one age, on all vats.
type sizeBand struct {
	Class       string  `json:"class"`
	MinAge      float64 `json:"min_age"`
	MaxAge      float64 `json:"max_age"`
	Bytes       int64   `json:"bytes"`
	Load        float64 `json:"load"` // bytes read and written each second
	RequestSize float64 `json:"request_size"`
	Device      string  `json:"device,omitempty"`

	files int64
	// The part of Load whose requests were measured, and their number a second.
	measured, requests float64
	object             capacity.Object
	group              int
}

func (b *sizeBand) measure(load, requests float64) {
	if requests > 0 {
		b.measured, b.requests = b.measured+load, b.requests+requests
	}
}

// addUsage makes an object of each class and age that the daemon reports.
func (t *sizeTable) addUsage(usage api.Usage) (*sizeLive, error) {
	live := &sizeLive{Missing: usage.Missing}
	slices.SortFunc(usage.Bands, func(a, b api.UsageBand) int {
		return cmp.Or(cmp.Compare(a.Class, b.Class), cmp.Compare(a.MinAge, b.MinAge))
	})
	for _, u := range usage.Bands {
		if u.Bytes == 0 {
			continue
		}
		if n := len(live.Bands); n == 0 || live.Bands[n-1].Class != u.Class || live.Bands[n-1].MinAge != u.MinAge {
			live.Bands = append(live.Bands, sizeBand{Class: u.Class, MinAge: u.MinAge})
		}
		b := &live.Bands[len(live.Bands)-1]
		b.MaxAge, b.Bytes, b.files, b.Load = max(b.MaxAge, u.MaxAge), b.Bytes+u.Bytes, b.files+u.Files, b.Load+u.ReadLoad+u.WriteLoad
		if !t.run.hasRequestSize {
			b.measure(u.ReadLoad, u.ReadRequests)
			b.measure(u.WriteLoad, u.WriteRequests)
		}
	}
	if len(live.Bands) == 0 {
		return nil, errors.New("the vats hold no data yet; let the cluster run, or describe the data with --objects")
	}
	for i := range live.Bands {
		b := &live.Bands[i]
		request := min(float64(b.Bytes)/float64(max(b.files, 1)), float64(t.run.requestSize))
		rate := b.requests + max(b.Load-b.measured, 0)/request
		if rate > 0 {
			request = b.Load / rate
		}
		b.RequestSize = request
		b.object = capacity.Object{Size: float64(b.Bytes), Rate: rate, RequestSize: request, Striped: true}
		var err error
		if b.group, err = t.add(fmt.Appendf(nil, "%s %s-%s", b.Class, cli.Seconds(b.MinAge), cli.Seconds(b.MaxAge)), b.object); err != nil {
			return nil, fmt.Errorf("class %s: %w", b.Class, err)
		}
		live.classes = append(live.classes, b.Class)
	}
	live.classes = slices.Compact(live.classes)
	return live, nil
}

// advise turns a plan into labels for each class. One that splits a class by age
// becomes tiers, and is also made again with classes whole.
func (s *sizeRun) advise(ctx context.Context, live *sizeLive, plan *capacity.Plan) error {
	tierOf := map[string]int{}
	for i := range live.Bands {
		b := &live.Bands[i]
		k := plan.TierOf(b.group)
		if other, seen := tierOf[b.Class]; seen && other != k {
			live.split = true
		}
		b.Device, tierOf[b.Class] = s.devices[k].Name, k
	}
	if live.split {
		live.Tiers = classTiers(live.Bands)
		w, groupOf, err := sizeWholeClasses(live.Bands, s.devices)
		if err != nil {
			return err
		}
		once := *s
		once.sweep, once.options.Progress = 0, nil
		plan, err = once.plan(ctx, w, &sizeResult{})
		if short, ok := errors.AsType[*capacity.ShortfallError](err); ok {
			plan = short.Least
		} else if err != nil {
			return err
		}
		for class, group := range groupOf {
			tierOf[class] = plan.TierOf(group)
		}
	}
	live.ByClass, live.Requires = newSizeSystem(plan, s.devices), map[string][]string{}
	for class, k := range tierOf {
		live.Requires[class] = []string{s.devices[k].Name}
	}
	return nil
}

// sizeWholeClasses has one object for each class of the sorted bands.
func sizeWholeClasses(bands []sizeBand, devices []capacity.Device) (*capacity.Workload, map[string]int, error) {
	w, err := capacity.NewWorkload(devices)
	groupOf := map[string]int{}
	for i := 0; i < len(bands) && err == nil; {
		class, o := bands[i].Class, capacity.Object{Striped: true}
		var load, squares float64
		for ; i < len(bands) && bands[i].Class == class; i++ {
			b := bands[i]
			o.Size, o.Rate, load, squares = o.Size+b.object.Size, o.Rate+b.object.Rate, load+b.Load, squares+b.Load*b.object.RequestSize
		}
		if o.Rate > 0 {
			o.RequestSize = load / o.Rate
			o.RequestVariance = max(squares/o.Rate-o.RequestSize*o.RequestSize, 0)
		}
		groupOf[class], err = w.Add(o)
	}
	return w, groupOf, err
}

func (l *sizeLive) print(w io.Writer, r *sizeResult) {
	fmt.Fprintln(w)
	t := cli.NewTable(w, "CLASS", "AGE", "DATA", "LOAD", "REQUESTS", "DEVICE")
	for i := 0; i < len(l.Bands); {
		run := l.Bands[i]
		for i++; i < len(l.Bands) && l.Bands[i].Class == run.Class && l.Bands[i].Device == run.Device; i++ {
			run.MaxAge, run.Bytes, run.Load = l.Bands[i].MaxAge, run.Bytes+l.Bands[i].Bytes, run.Load+l.Bands[i].Load
			run.object.Rate += l.Bands[i].object.Rate
		}
		t.Row(run.Class, cli.Seconds(run.MinAge)+" to "+cli.Seconds(run.MaxAge), cli.Bytes(run.Bytes), cli.Rate(run.Load), fmt.Sprintf("%.1f/s", run.object.Rate), run.Device)
	}
	t.Flush()
	if l.Tiers != nil {
		fmt.Fprintf(w, "\nThat plan splits a class by age. Whole classes would need %s: cost %s, mean response time %s.\n",
			cli.Text(l.ByClass.devices), sizeMoney(l.ByClass.Cost), sizeResponse(l.ByClass.MeanResponse))
	} else if l.split {
		fmt.Fprintf(w, "\nThat plan brings data back to a device that it has left, which tiers cannot say. The lines below keep classes whole.\nThey need %s: cost %s, mean response time %s.\n",
			cli.Text(l.ByClass.devices), sizeMoney(l.ByClass.Cost), sizeResponse(l.ByClass.MeanResponse))
		if r.Budget != nil && l.ByClass.Cost > *r.Budget {
			fmt.Fprintln(w, "That is over the budget, and the least that whole classes allow.")
		}
	}
	fmt.Fprint(w, "\nLabel each vat with the name of its device, and put these lines in the [[class]] sections:\n\n")
	for _, class := range l.classes {
		tiers := l.Tiers[class]
		if tiers == nil {
			tiers = []classTier{{Requires: l.Requires[class]}}
		}
		fmt.Fprintf(w, "%s  # %s\n", cli.Text(tiersLine(tiers)), cli.Text(class))
	}
}
