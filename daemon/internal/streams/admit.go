package streams

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/policy/admission"
	"github.com/vatd-project/vatd/policy/device"
)

// The limits on a request.
const (
	maxBatch     = 256
	maxName      = 200
	maxRelations = 1024
	maxPerDisk   = admission.MaxStreams - 64 // the rest is for vatd's own
	defaultLease = 3600.0
	maxLease     = 366 * 86400.0
)

func checkRequest(req api.AdmitRequest) error {
	if len(req.Streams) == 0 || len(req.Streams) > maxBatch {
		return fmt.Errorf("a request has %d streams; give 1 to %d", len(req.Streams), maxBatch)
	} else if req.Lease != 0 && !(req.Lease >= 1 && req.Lease <= maxLease) {
		return fmt.Errorf("the lease is %g s; give a second to a year", req.Lease)
	}
	for i, s := range req.Streams {
		if slices.ContainsFunc(req.Streams[:i], func(earlier api.Stream) bool { return earlier.Name == s.Name }) {
			return fmt.Errorf("two streams are named %q; rename one", s.Name)
		} else if err := checkStream(s); err != nil {
			return err
		}
	}
	return nil
}

func checkStream(s api.Stream) error {
	others := slices.Concat(s.With, s.NeverWith, slices.Collect(maps.Keys(s.Overlap)))
	for _, name := range append(others, s.Name) {
		if name == "" || len(name) > maxName || name[0] == '(' || !utf8.ValidString(name) || strings.ContainsFunc(name, func(r rune) bool { return !strconv.IsPrint(r) }) {
			return fmt.Errorf("%.200q will not do as a stream's name; give 1 to %d bytes of printable text, not starting with a bracket", name, maxName)
		}
	}
	var problem string
	switch {
	case !(s.Bound > 0):
		problem = "needs a bound above 0, in seconds"
	case !(s.RequestSize >= 1 && s.RequestSize <= 1<<40 || s.RequestSize == 0 && s.ServiceMean > 0):
		problem = "needs a request_size of 1 byte to 1 TiB"
	case !(s.RequestVariance >= 0 && s.RequestVariance <= 1e7*s.RequestSize*s.RequestSize):
		problem = "has a request_variance out of range; give it in bytes squared"
	case !slices.Contains([]api.Via{"", api.ViaDirect, api.ViaPut, api.ViaGet}, s.Via):
		problem = fmt.Sprintf(`has via %.40q; give "direct", "put" or "get"`, s.Via)
	case len(others) > maxRelations:
		problem = fmt.Sprintf("names more than %d other streams", maxRelations)
	case slices.Contains(others, s.Name):
		problem = "names itself among the streams that it overlaps; remove that"
	case slices.ContainsFunc(s.With, func(name string) bool { return slices.Contains(s.NeverWith, name) }):
		problem = "has a name under both with and never_with; keep one"
	case slices.ContainsFunc(slices.Collect(maps.Values(s.Overlap)), func(p float64) bool { return !(p >= 0 && p <= 1) }):
		problem = "has an overlap that is not a probability from 0 to 1"
	default:
		return declared(s, &device.Model{Bandwidth: 1e9}).Check()
	}
	return fmt.Errorf("stream %q %s", s.Name, problem)
}

// Admit admits all the streams of a request, or none.
func (b *Book) Admit(ctx context.Context, req api.AdmitRequest, who Caller, sites []Site, now time.Time) (api.Admission, error) {
	if err := checkRequest(req); err != nil {
		return api.Admission{}, api.Errorf(api.CodeBadRequest, "%v", err)
	}
	b.deciding.Lock()
	defer b.deciding.Unlock()
	sites, entries, was := b.withWrites(sites), b.live(now), map[string]string{}
	for _, s := range req.Streams {
		if i := slices.IndexFunc(entries, func(e *Entry) bool { return e.Name == s.Name }); i >= 0 {
			if err := who.mayChange(entries[i]); err != nil {
				return api.Admission{}, err
			}
			was[s.Name] = entries[i].Vat
			entries = slices.Delete(entries, i, i+1)
		}
	}
	out, lease, kept := api.Admission{DryRun: req.DryRun}, cmp.Or(req.Lease, defaultLease), len(entries)
	for _, s := range req.Streams {
		if err := ctx.Err(); err != nil {
			return api.Admission{}, err
		}
		verdict, placed := findRoom(s, was[s.Name], sites, entries)
		out.Streams = append(out.Streams, verdict)
		if !verdict.Fits {
			return out, nil
		}
		e := newEntry(record{placed, who.UID, lease, expiry(now, lease)})
		e.outlook.lowest = *verdict.LowestBound
		entries = append(entries, e)
	}
	if out.Admitted = true; req.DryRun {
		return out, nil
	}
	out.Expires = expiry(now, lease)
	for _, e := range entries[kept:] {
		// Stored first: a stream that a crash forgets would have been promised nothing.
		if err := b.table.Put(e.Name, record{e.Stream, e.owner, lease, out.Expires}); err != nil {
			return api.Admission{}, fmt.Errorf("store stream %q: %w", e.Name, err)
		}
		b.enter(e, sites)
	}
	return out, nil
}

// enter all but closes the entry's disk to vatd's own work, until the next review.
func (b *Book) enter(e *Entry, sites []Site) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if old := b.entries[e.Name]; old != nil { // declaring again must not refill a budget
		old.mu.Lock()
		e.passing.inherit(old.passing)
		e.observed.inherit(old.observed)
		e.throttled, e.served = old.throttled, slices.Clone(old.served)
		old.mu.Unlock()
	}
	b.entries[e.Name] = e
	d := diskOf(siteOf(sites, e.Vat), sites, nil)
	for _, site := range d.sites {
		b.allowances[site.Vat] = leastAllowance(site.Load.Disk, d.model(""))
	}
	b.Gates.Limit(b.allowances)
}

// siteOf returns the zero Site for a vat that is not among them.
func siteOf(sites []Site, vat string) Site {
	if i := slices.IndexFunc(sites, func(s Site) bool { return s.Vat == vat }); i >= 0 {
		return sites[i]
	}
	return Site{}
}

// findRoom tries the vat that the stream was on, and then the others from the
// least busy. It returns the stream as it would be admitted.
func findRoom(s api.Stream, was string, sites []Site, entries []*Entry) (api.StreamVerdict, api.Stream) {
	type candidate struct {
		vat     string
		busy    float64
		streams int // on the vat itself
	}
	var candidates []candidate
	var obstacles []string
	for _, site := range sites {
		d := diskOf(site, sites, entries)
		switch {
		case !site.Accepts(s.Class) || s.Vat != "" && s.Vat != site.Vat:
		case site.Closed != "":
			obstacles = append(obstacles, site.Vat+" "+site.Closed)
		case d.model(site.Vat) == nil && s.ServiceMean == 0:
			obstacles = append(obstacles, fmt.Sprintf("%s has no device model (run 'vatctl calibrate %[1]s', or give it a device in the configuration)", site.Vat))
		case len(d.entries) >= maxPerDisk:
			obstacles = append(obstacles, fmt.Sprintf("%s has reached the limit of %d streams on its disk", site.Vat, maxPerDisk))
		case site.Vat == was:
			candidates = append(candidates, candidate{site.Vat, -1, 0})
		default:
			others := slices.DeleteFunc(slices.Clone(d.entries), func(e *Entry) bool { return e.Vat != site.Vat })
			candidates = append(candidates, candidate{site.Vat, utilization(d.workload()), len(others)})
		}
	}
	slices.SortStableFunc(candidates, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(math.Round(100*a.busy), math.Round(100*b.busy)), a.streams-b.streams)
	})
	best, lowest := api.StreamVerdict{Name: s.Name}, math.Inf(1)
	for _, c := range candidates {
		d := diskOf(siteOf(sites, c.vat), sites, entries)
		placed, times := s, declared(s, d.model(c.vat))
		placed.Vat, placed.ServiceMean, placed.ServiceVariance = c.vat, times.ServiceMean, times.ServiceVariance
		d.entries = append(d.entries, &Entry{Stream: placed})
		decision, err := admission.Admit(d.workload(), s.Name)
		switch {
		case err != nil:
			obstacles = append(obstacles, fmt.Sprintf("on %s, %v", c.vat, err))
			continue
		case decision.Admitted:
			return api.StreamVerdict{Name: s.Name, Fits: true, Vat: c.vat, LowestBound: &decision.LowestBound, HighestRate: s.Rate}, placed
		case best.Vat == "" || decision.HighestRate > best.HighestRate:
			best.Vat, best.Breaks, best.HighestRate = c.vat, decision.Breaks, decision.HighestRate
		}
		lowest = min(lowest, decision.LowestBound)
	}
	best.LowestBound = finite(lowest)
	best.Reason = explain(s, best, obstacles)
	return best, s
}

func explain(s api.Stream, v api.StreamVerdict, obstacles []string) string {
	obstacles = obstacles[:min(len(obstacles), 8)]
	if v.Vat == "" && len(obstacles) == 0 {
		return fmt.Sprintf("no vat that could be asked is acceptable to class %s; check its requires and vats", s.Class)
	} else if v.Vat == "" {
		return strings.Join(obstacles, "; ")
	}
	rate, bound := "no rate would pass at this bound", "no bound would pass at this rate"
	if v.HighestRate > 0 {
		rate = fmt.Sprintf("the highest rate that would pass is %s a second", threeDigits(v.HighestRate, math.Floor))
	}
	if v.LowestBound != nil {
		bound = fmt.Sprintf("the lowest bound that would pass is %s s", threeDigits(*v.LowestBound, math.Ceil))
	}
	return strings.Join(append([]string{fmt.Sprintf("on vat %s the bound of stream %q would break", v.Vat, v.Breaks), rate, bound}, obstacles...), "; ")
}

// threeDigits rounds in the direction in which the figure still passes.
func threeDigits(x float64, round func(float64) float64) string {
	exponent := int(math.Floor(math.Log10(x))) - 2
	return strconv.FormatFloat(round(x/math.Pow10(exponent))*math.Pow10(exponent), 'f', max(-exponent, 0), 64)
}
