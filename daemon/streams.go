package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/daemon/internal/streams"
	"github.com/vatd-project/vatd/daemon/server"
	"github.com/vatd-project/vatd/store"
)

func (n *Node) sites(s *setup) []streams.Site {
	sites := make([]streams.Site, len(s.keepers))
	for i, k := range s.keepers {
		sites[i] = streams.Site{Vat: k.Name(), Model: n.deviceModel(k), Load: k.Meter().Load(), Accepts: func(name string) bool {
			return s.Class(name).Accepts(k.Name(), k.config.Labels)
		}}
		// A full vat can still be read, and one that is being scanned soon opens.
		if st := k.Status(); !st.Open && st.State != api.StateFull && (st.State != api.StateScanning || st.ID == "") {
			sites[i].Closed = "is " + string(st.State)
		}
	}
	return sites
}

func (s *setup) streamCaller(ctx context.Context) streams.Caller {
	caller, _ := server.CallerOf(ctx)
	return streams.Caller{UID: caller.UID, Admin: s.rights.role(caller) == server.Admin}
}

func (n *Node) admit(ctx context.Context, req api.AdmitRequest) (api.Admission, error) {
	s := n.current()
	for _, stream := range req.Streams {
		if _, err := s.classFor(ctx, stream.Class); err != nil {
			return api.Admission{}, fmt.Errorf("stream %.200q: %w", stream.Name, err)
		} else if _, err := s.named(stream.Vat); err != nil {
			return api.Admission{}, err
		}
	}
	// Until every vat has been opened, it is not known which share a disk.
	wait, cancel := context.WithTimeout(ctx, sluggish)
	defer cancel()
	onEach(slices.DeleteFunc(slices.Clone(s.keepers), func(k localVat) bool { return k.Status().State != api.StateScanning }),
		func(k localVat) (api.Empty, error) { return api.Empty{}, k.AwaitKnown(wait) })
	out, err := n.loads.book.Admit(ctx, req, s.streamCaller(ctx), n.sites(s), n.clock.Now())
	for i := range out.Streams {
		v, class := &out.Streams[i], req.Streams[i].Class
		switch v.Node = n.name; {
		case req.DryRun:
		case out.Admitted:
			event.StreamAdmitted.Log(n.log, fmt.Sprintf("stream %q is admitted on vat %s", v.Name, v.Vat), streamAttr(v.Name), event.Vat(v.Vat), event.Class(class))
		case !v.Fits:
			n.noteStreamRefusal(*v, class)
		}
	}
	return out, err
}

func (n *Node) noteStreamRefusal(v api.StreamVerdict, class string) {
	n.refusals.note(store.Decision{Time: n.clock.Now().UnixNano(), Action: string(api.ActionRefused), Class: class, Vat: v.Vat,
		Reason: fmt.Sprintf("stream %q is not admitted: %s", v.Name, v.Reason)})
}

func streamAttr(name string) slog.Attr { return slog.String("stream", name) }

func (n *Node) listStreams(ctx context.Context, _ api.Empty) (api.Streams, error) {
	list := n.loads.book.List(n.clock.Now())
	for i := range list {
		list[i].Node = n.name
	}
	return api.Streams{Streams: list}, ctx.Err()
}

func (n *Node) renew(ctx context.Context, req api.StreamRequest) (api.StreamStatus, error) {
	st, err := n.loads.book.Renew(req.Name, n.current().streamCaller(ctx), n.clock.Now())
	st.Node = n.name
	return st, err
}

func (n *Node) withdraw(ctx context.Context, req api.StreamRequest) (api.StreamStatus, error) {
	st, err := n.loads.book.Withdraw(req.Name, n.current().streamCaller(ctx), n.clock.Now())
	if st.Node = n.name; err == nil {
		n.logStreamEnd(st.Stream, "was withdrawn")
	}
	return st, err
}

func (n *Node) logStreamEnd(s api.Stream, how string) {
	event.StreamEnded.Log(n.log, fmt.Sprintf("stream %q %s", s.Name, how), streamAttr(s.Name), event.Vat(s.Vat), event.Class(s.Class))
}

// reserveIO admits bulk I/O of vatd's own on a vat, under a name that is unique
// to the job and the vat. It grants as many of the bytes per second as break no
// promise, which may be 0. Call it again to follow the load, and release at the end.
func (n *Node) reserveIO(name, vat string, bytesPerSecond float64) (granted float64, release func(), err error) {
	return n.loads.book.Reserve(name, vat, bytesPerSecond, n.sites(n.current()), n.clock.Now())
}

// reviewStreams keeps the streams up to date with the load, in at most a fiftieth of the time.
func (n *Node) reviewStreams() {
	for pause := housekeepInterval; ; {
		n.beat("reviewing streams", pause)
		select {
		case <-time.After(pause):
		case <-n.ctx.Done():
			return
		}
		start, s := time.Now(), n.current()
		// What cannot be removed now is tried again, and what cannot be tested is at risk.
		ended, _ := n.loads.book.Review(n.sites(s), n.clock.Now())
		for _, e := range ended {
			if s.Vat(e.Vat) == nil {
				n.logStreamEnd(e.Stream, "has ended, as its vat has left the configuration")
			} else {
				n.logStreamEnd(e.Stream, "has lapsed")
			}
		}
		list := n.loads.book.List(n.clock.Now())
		for _, v := range s.Vats {
			n.alerts.Set(event.StreamAtRisk, v.Name, aboutStreams(list, v.Name, func(s api.StreamStatus) bool { return s.AtRisk },
				"the measured load is more than the bound of %s allows; stop the undeclared I/O, or withdraw a stream"))
			n.alerts.Set(event.StreamExceeding, v.Name, aboutStreams(list, v.Name, func(s api.StreamStatus) bool { return s.Exceeding },
				"the I/O outside vatd in the class of %s is more than was declared; slow it, or admit the stream at its true rate"))
		}
		pause = max(housekeepInterval, 50*time.Since(start))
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
	} else if len(names) > 3 {
		names = append(names[:3], fmt.Sprintf("%d more", len(names)-3))
	}
	return fmt.Sprintf(format, strings.Join(names, " and "))
}

// streamFor returns the named stream of a class, or nil for "".
func (n *Node) streamFor(name string, class *config.Class) (*streams.Entry, error) {
	if name == "" {
		return nil, nil
	}
	return n.loads.book.Use(name, class.Name, n.clock.Now())
}

// newWrite refuses a write whose stream is not admitted, or that needs one and has none.
func (n *Node) newWrite(class *config.Class, bytes int64, stream string) (w write, err error) {
	w = write{class: class, bytes: bytes}
	if w.stream, err = n.streamFor(stream, class); err != nil {
		return w, n.refuse(w, []string{err.Error()})
	} else if w.stream == nil && class.RequireAdmission {
		return w, n.refuse(w, []string{"the class requires admission; declare a stream with 'vatctl admit', and name it with --stream"})
	}
	return w, nil
}

// endangers reports whether a vat's disk would break a promise if it got the
// undeclared writes of a class, and this one besides.
func (n *Node) endangers(s *setup, w write, vat string) bool {
	spare, limited := n.loads.book.Spare(vat)
	if !limited || w.stream != nil {
		return false
	}
	need := max(float64(w.bytes)/readload.Chunk, 1) / readload.Memory
	for _, k := range s.keepers {
		need += k.Meter().Writes(w.class.Name)
	}
	return need > spare
}
