package loads

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/clock"
	"github.com/vatd-project/vatd/daemon/internal/decisions"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/health"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/daemon/internal/streams"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/daemon/server"
)

// reviewRest is how many times longer than a review took the next one waits, which keeps them to 2% of a core.
const reviewRest = 50

// Streams admits streams on this node's vats, and holds I/O to what was admitted.
type Streams struct {
	Vats      *vats.Set
	Devices   *Devices
	Book      *streams.Book
	Decisions *decisions.Log
	Clock     *clock.Clock
	Log       *slog.Logger
	Alerts    *event.Alerts
}

func (l *Streams) sites(s *vats.Setup) []streams.Site {
	sites := make([]streams.Site, len(s.Keepers))
	for i, k := range s.Keepers {
		sites[i] = streams.Site{Vat: k.Name(), Model: l.Devices.Model(k), Load: k.Meter().Load(), Accepts: func(name string) bool {
			return s.Class(name).Accepts(k.Name(), k.Config.Labels)
		}}
		st := k.Status()
		sites[i].Scanning = st.Scanning
		// A full vat can still be read, and one that is being scanned soon opens.
		if !st.Open && st.State != api.StateFull && (st.State != api.StateScanning || st.ID == "") {
			sites[i].Closed = "is " + string(st.State)
		}
	}
	return sites
}

func streamCaller(ctx context.Context, s *vats.Setup) streams.Caller {
	caller, _ := server.CallerOf(ctx)
	return streams.Caller{UID: caller.UID, Admin: s.Rights.Role(caller) == server.Admin}
}

// Admit admits all of a request's streams, or none.
func (l *Streams) Admit(ctx context.Context, req api.AdmitRequest) (api.Admission, error) {
	s := l.Vats.Current()
	for _, stream := range req.Streams {
		if _, err := s.ClassFor(ctx, stream.Class); err != nil {
			return api.Admission{}, fmt.Errorf("stream %.200q: %w", stream.Name, err)
		} else if _, err := s.Named(stream.Vat); err != nil {
			return api.Admission{}, err
		}
	}
	// Until every vat has been opened, it is not known which share a disk.
	scanning := slices.DeleteFunc(slices.Clone(s.Keepers), func(k vats.Vat) bool { return k.Status().State != api.StateScanning })
	vats.Await(ctx, scanning, keeper.SlowAfter, (*keeper.Keeper).AwaitKnown)
	out, err := l.Book.Admit(ctx, req, streamCaller(ctx, s), l.sites(s), l.Clock.Now())
	for i := range out.Streams {
		v, class := &out.Streams[i], req.Streams[i].Class
		v.Node = l.Vats.Node
		switch {
		case req.DryRun:
		case out.Admitted:
			event.StreamAdmitted.Log(l.Log, fmt.Sprintf("stream %q is admitted on vat %s", v.Name, v.Vat), streamAttr(v.Name), event.Vat(v.Vat), event.Class(class))
		case !v.Fits:
			l.Decisions.RefuseStream(*v, class)
		}
	}
	return out, err
}

func streamAttr(name string) slog.Attr { return slog.String("stream", name) }

// List returns the streams that are admitted here.
func (l *Streams) List() []api.StreamStatus {
	list := l.Book.List(l.Clock.Now())
	for i := range list {
		list[i].Node = l.Vats.Node
	}
	return list
}

// VatOf answers with "" for a stream that is not admitted here.
func (l *Streams) VatOf(_ context.Context, req api.StreamRequest) (vat string, _ error) {
	if e, err := l.Book.Find(req.Name, l.Clock.Now()); err == nil {
		vat = e.Vat
	}
	return vat, nil
}

// Renew starts a stream's lease afresh.
func (l *Streams) Renew(ctx context.Context, req api.StreamRequest) (api.StreamStatus, error) {
	st, err := l.Book.Renew(req.Name, streamCaller(ctx, l.Vats.Current()), l.Clock.Now())
	st.Node = l.Vats.Node
	return st, err
}

// Withdraw ends a stream.
func (l *Streams) Withdraw(ctx context.Context, req api.StreamRequest) (api.StreamStatus, error) {
	st, err := l.Book.Withdraw(req.Name, streamCaller(ctx, l.Vats.Current()), l.Clock.Now())
	st.Node = l.Vats.Node
	if err == nil {
		l.logStreamEnd(st.Stream, "was withdrawn")
	}
	return st, err
}

func (l *Streams) logStreamEnd(s api.Stream, how string) {
	event.StreamEnded.Log(l.Log, fmt.Sprintf("stream %q %s", s.Name, how), streamAttr(s.Name), event.Vat(s.Vat), event.Class(s.Class))
}

// Review keeps the streams and their alerts up to date with the load, until ctx ends.
func (l *Streams) Review(ctx context.Context, beats *health.Heartbeats) {
	logged := time.Now()
	for pause := health.Interval; wake.After(ctx, pause, nil); {
		start, s := time.Now(), l.Vats.Current()
		beats.Beat("reviewing streams", 0)
		// What cannot be removed now is tried again, and what cannot be tested is at risk.
		ended, _ := l.Book.Review(l.sites(s), l.Clock.Now())
		for _, e := range ended {
			if s.Vat(e.Vat) == nil {
				l.logStreamEnd(e.Stream, "has ended, as its vat has left the configuration")
			} else {
				l.logStreamEnd(e.Stream, "has lapsed")
			}
		}
		list := l.List()
		if start.Sub(logged) >= s.Node.Epoch {
			l.logMeasured(list)
			logged = start
		}
		for _, v := range s.Vats {
			l.Alerts.Set(event.StreamAtRisk, v.Name, aboutStreams(list, v.Name, func(s api.StreamStatus) bool { return s.AtRisk },
				"the disk does not keep the bound of %s; see 'vatctl streams', and stop the undeclared I/O or withdraw a stream"))
			l.Alerts.Set(event.StreamExceeding, v.Name, aboutStreams(list, v.Name, func(s api.StreamStatus) bool { return s.Exceeding },
				"the I/O outside vatd in the class of %s is more than was declared; slow it, or admit the stream at its true rate"))
		}
		pause = max(health.Interval, reviewRest*time.Since(start))
		beats.Beat("reviewing streams", pause)
	}
}

// logMeasured notes what the streams have really got, where that is known.
func (l *Streams) logMeasured(list []api.StreamStatus) {
	for _, s := range list {
		attrs := []slog.Attr{streamAttr(s.Name), event.Vat(s.Vat), event.Class(s.Class), slog.Float64("bound", s.Bound)}
		if s.DiskResponse != nil {
			attrs = append(attrs, slog.Float64("disk_response", *s.DiskResponse))
		}
		if s.MeasuredP95 != nil {
			event.StreamMeasured.Log(l.Log, fmt.Sprintf("stream %q: 95%% of its requests took at most %.3g ms, against a bound of %.4g ms", s.Name, 1e3**s.MeasuredP95, 1e3*s.Bound),
				append(attrs, slog.Float64("measured_p95", *s.MeasuredP95), slog.Float64("late_share", *s.LateShare))...)
		} else if s.DiskResponse != nil {
			event.StreamMeasured.Log(l.Log, fmt.Sprintf("stream %q: its disk answers in %.3g ms on average, against a bound of %.4g ms", s.Name, 1e3**s.DiskResponse, 1e3*s.Bound), attrs...)
		}
	}
}

// aboutStreams puts the names of a vat's chosen streams into a message, or returns "" for none.
func aboutStreams(list []api.StreamStatus, vat string, chosen func(api.StreamStatus) bool, format string) string {
	var names []string
	for _, s := range list {
		if s.Vat == vat && chosen(s) {
			names = append(names, fmt.Sprintf("stream %q", s.Name))
		}
	}
	if len(names) == 0 {
		return ""
	}
	return fmt.Sprintf(format, strings.Join(Abridge(names), " and "))
}

// Abridge cuts a list down to the few names that fit in a message, and says how many more there are.
func Abridge(names []string) []string {
	const shown = 3
	if len(names) <= shown {
		return names
	}
	return append(names[:shown], fmt.Sprintf("%d more", len(names)-shown))
}

// Use returns the named stream of a class, or nil for "".
func (l *Streams) Use(name string, class *config.Class) (*streams.Entry, error) {
	if name == "" {
		return nil, nil
	}
	return l.Book.Use(name, class.Name, l.Clock.Now())
}

// BreaksPromise reports whether a vat's disk would break a promise if it got the
// undeclared writes of a class, and this one besides.
func (l *Streams) BreaksPromise(s *vats.Setup, vat, class string, bytes int64) bool {
	spare, _, limited := l.Book.Spare(vat)
	if !limited {
		return false
	}
	need := max(float64(bytes)/readload.Chunk, 1) / readload.Memory
	for _, k := range s.Keepers {
		need += k.Meter().Writes(class)
	}
	return need > spare
}

// Transfer counts the data of a put or a get that came in at that time, and throttles and times it if it is a stream's.
func (l *Streams) Transfer(ctx context.Context, data io.Reader, k *keeper.Keeper, kind readload.Kind, write bool, stream *streams.Entry, asked time.Time) *streams.Transfer {
	declared := stream != nil && stream.Vat == k.Name()
	return &streams.Transfer{Context: ctx, Data: data, Stream: stream, Write: write, Asked: asked, Now: l.Clock.Now,
		Count: func(f readload.Flow) { k.Meter().Passed(kind, f, write, declared) }}
}

// ReportReads counts reads that a caller has made by itself.
func (l *Streams) ReportReads(ctx context.Context, req api.ReadReport) (api.Empty, error) {
	s := l.Vats.Current()
	class, err := s.ClassFor(ctx, req.Class)
	if err != nil {
		return api.Empty{}, err
	}
	k, err := s.Require(req.Vat)
	if err != nil {
		return api.Empty{}, err
	} else if req.Bytes < 1 || req.Bytes > 1<<40 || req.Requests < 0 || req.Requests > req.Bytes {
		return api.Empty{}, api.Errorf(api.CodeBadRequest, "a report takes 1 byte to 1 TiB, in no more requests than bytes; report every few seconds")
	}
	stream, err := l.Use(req.Stream, class)
	if err != nil {
		return api.Empty{}, err
	}
	f := readload.Bulk(float64(req.Bytes))
	f.Requests = max(f.Requests, float64(req.Requests), 1)
	k.Meter().Reported(class.Name, f)
	if stream != nil {
		stream.Observe(max(stream.Requests(f.Bytes), float64(req.Requests)), l.Clock.Now())
	}
	return api.Empty{}, nil
}
