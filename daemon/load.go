package daemon

import (
	"context"
	"io"
	"os"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/daemon/internal/streams"
	"github.com/vatd-project/vatd/policy/device"
)

// loads is what the node knows of its devices, and of the I/O on them.
type loads struct {
	meter *readload.Meter
	book  *streams.Book

	mu           sync.Mutex
	calibrations map[string]calibration // by vat
	calibrating  map[string]bool        // by disk
	measured     map[string]float64     // by class, the seconds for which it has had data to be read
}

// openLoads goes on from the last run. What cannot be read is done without: the
// store has its own alert, and clients declare their streams again.
func (n *Node) openLoads() {
	l := &n.loads
	l.meter = readload.New(func(class string, bytes float64) { n.traffic.add(class, flow{read: bytes}) })
	l.book, _ = streams.Open(n.store)
	l.calibrations, l.calibrating, l.measured = map[string]calibration{}, map[string]bool{}, map[string]float64{}
	_ = n.calibrationTable().Backward(func(c calibration) bool {
		l.calibrations[c.Vat] = c
		return true
	})
	recent, _ := n.history(n.ctx, api.HistoryRequest{Limit: 16})
	for _, e := range recent.Epochs {
		for _, c := range e.Classes {
			l.measured[c.Name] += e.Duration
		}
	}
}

// measureLoads samples the meter. It touches no vat's disk, and not the store.
func (n *Node) measureLoads() {
	ticker := time.NewTicker(housekeepInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-n.ctx.Done():
			return
		}
		n.loads.meter.Sample(time.Now())
		if sizes := n.traffic.sizes.Load(); sizes != nil {
			n.loads.mu.Lock()
			for class, size := range *sizes {
				if size > 0 {
					n.loads.measured[class] += housekeepInterval.Seconds()
				}
			}
			n.loads.mu.Unlock()
		}
	}
}

// expectedReads is a class's read load for a plan. Its configured read_rate
// gives way to the measured load over its first epoch.
func (n *Node) expectedReads(s *setup, class *config.Class, measured float64, storedBytes int64) float64 {
	n.loads.mu.Lock()
	defer n.loads.mu.Unlock()
	unmeasured := max(1-n.loads.measured[class.Name]/s.Node.Epoch.Seconds(), 0)
	return measured + unmeasured*max(class.ReadRate*float64(storedBytes)-measured, 0)
}

// deviceModel is a vat's model: the configured one, or else the one calibrated
// on its present disk, or nil. Its measured load is k.Meter().Load().
func (n *Node) deviceModel(k localVat) *device.Model {
	if k.config.Device != nil {
		return k.config.Device
	}
	id := k.Status().ID
	n.loads.mu.Lock()
	defer n.loads.mu.Unlock()
	if c, found := n.loads.calibrations[k.Name()]; found && (id == "" || id == c.Marker) {
		return &device.Model{Seek: c.Seek, Bandwidth: c.Bandwidth}
	}
	return nil
}

// transfer counts the data of a put or a get, and throttles it if it is a stream's.
func (n *Node) transfer(ctx context.Context, data io.Reader, k *keeper.Keeper, class string, write bool, stream *streams.Entry) io.Reader {
	declared := stream != nil && stream.Vat == k.Name()
	return &streams.Transfer{Context: ctx, Data: data, Stream: stream, Now: n.clock.Now,
		Count: func(f readload.Flow) { k.Meter().Passed(class, f, write, declared) }}
}

// servedFile is an object on its way to the caller of get.
type servedFile struct {
	io.Reader
	io.Seeker
	close func() error
}

func (f servedFile) Close() error { return f.close() }

func (n *Node) serve(ctx context.Context, file *os.File, k localVat, class, path string, stream *streams.Entry) servedFile {
	done := k.Meter().Own(path)
	return servedFile{n.transfer(ctx, file, k.Keeper, class, false, stream), file, func() error {
		defer done()
		return file.Close()
	}}
}

func (n *Node) reportReads(ctx context.Context, req api.ReadReport) (api.Empty, error) {
	s := n.current()
	class, err := s.classFor(ctx, req.Class)
	if err != nil {
		return api.Empty{}, err
	}
	k, found := s.keeper(req.Vat)
	if !found {
		return api.Empty{}, api.Errorf(api.CodeBadRequest, "node %s has no vat %.100q", n.name, req.Vat)
	} else if req.Bytes < 1 || req.Bytes > 1<<40 || req.Requests < 0 || req.Requests > req.Bytes {
		return api.Empty{}, api.Errorf(api.CodeBadRequest, "a report takes 1 byte to 1 TiB, in no more requests than bytes; report every few seconds")
	}
	stream, err := n.streamFor(req.Stream, class)
	if err != nil {
		return api.Empty{}, err
	}
	f := readload.Bulk(float64(req.Bytes))
	f.Requests = max(f.Requests, float64(req.Requests), 1)
	if k.Meter().Reported(class.Name, f); stream != nil {
		stream.Observe(max(stream.Requests(f.Bytes), float64(req.Requests)), n.clock.Now())
	}
	return api.Empty{}, nil
}
