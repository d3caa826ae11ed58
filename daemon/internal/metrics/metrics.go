// Package metrics serves a node's figures to Prometheus. It keeps none of its
// own: each scrape asks for a snapshot. Names and labels are an interface.
package metrics

import (
	"context"
	"log/slog"
	"math"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/vatd-project/vatd/daemon/api"
)

// A Snapshot is a node at one instant.
type Snapshot struct {
	Status  api.Status
	Healthy bool
	// Refused counts each class's refused writes since the start.
	Refused map[string]int64
	Streams []api.StreamStatus
}

// A metric is one figure of a T.
type metric[T any] struct {
	name, help string
	kind       prometheus.ValueType
	of         func(*T) float64
}

const (
	gauge   = prometheus.GaugeValue
	counter = prometheus.CounterValue
)

func flag(set bool) float64 {
	if set {
		return 1
	}
	return 0
}

var nodeMetrics = []metric[Snapshot]{
	{"healthy", "1 if vatctl health finds no problem.", gauge, func(s *Snapshot) float64 { return flag(s.Healthy) }},
	{"epoch", "The number of the plan in force.", gauge, func(s *Snapshot) float64 { return float64(s.Status.Epoch) }},
	{"leader", "1 if this node makes the plans.", gauge, func(s *Snapshot) float64 { return flag(s.Status.Leader == s.Status.Node) }},
}

type vat = api.VatStatus

var vatMetrics = []metric[vat]{
	{"vat_capacity_bytes", "The vat's capacity.", gauge, func(v *vat) float64 { return float64(v.CapacityBytes) }},
	{"vat_used_bytes", "Bytes in use.", gauge, func(v *vat) float64 { return float64(v.UsedBytes) }},
	{"vat_headroom_bytes", "Bytes to be kept free.", gauge, func(v *vat) float64 { return float64(v.HeadroomBytes) }},
	{"vat_reserved_bytes", "Bytes promised to writers.", gauge, func(v *vat) float64 { return float64(v.ReservedBytes) }},
	{"vat_pending_bytes", "Bytes deleted and not yet returned by the file system.", gauge, func(v *vat) float64 { return float64(v.PendingBytes) }},
	{"vat_shortfall_bytes", "Headroom that cannot be freed.", gauge, func(v *vat) float64 { return float64(v.ShortfallBytes) }},
	{"vat_held_bytes", "Bytes under a hold.", gauge, func(v *vat) float64 { return float64(v.HeldBytes) }},
	{"vat_unmanaged_bytes", "Bytes of no class.", gauge, func(v *vat) float64 { return float64(v.UnmanagedBytes) }},
	{"vat_files", "Files on the vat.", gauge, func(v *vat) float64 { return float64(v.Files) }},
	{"vat_waterline", "The value of the next file to go, 0 to 100; 0 while there is room.", gauge, func(v *vat) float64 { return v.Waterline }},
	{"vat_read_bytes_per_second", "The measured read load.", gauge, func(v *vat) float64 { return v.ReadLoad }},
	{"vat_read_limit_bytes_per_second", "The configured read limit; 0 for none.", gauge, func(v *vat) float64 { return v.ReadLimit }},
	{"vat_deleted_bytes_total", "Bytes deleted.", counter, func(v *vat) float64 { return float64(v.DeletedBytes) }},
	{"vat_deleted_files_total", "Files deleted.", counter, func(v *vat) float64 { return float64(v.DeletedFiles) }},
}

type class struct {
	api.ClassStatus
	refused int64
}

var classMetrics = []metric[class]{
	{"class_bytes", "Bytes of the class on this node.", gauge, func(c *class) float64 { return float64(c.Bytes) }},
	{"class_files", "Files of the class on this node.", gauge, func(c *class) float64 { return float64(c.Files) }},
	{"class_reach_seconds", "The age of the oldest file that is not held.", gauge, func(c *class) float64 { return c.Reach }},
	{"class_write_bytes_per_second", "What the class takes in, over the last few epochs.", gauge, func(c *class) float64 { return c.WriteRate }},
	{"class_read_bytes_per_second", "What is read of the class, over the last few epochs.", gauge, func(c *class) float64 { return c.ReadLoad }},
	{"class_refused_writes_total", "Writes that no vat took.", counter, func(c *class) float64 { return float64(c.refused) }},
}

type stream = api.StreamStatus

func orNaN(x *float64) float64 {
	if x == nil {
		return math.NaN()
	}
	return *x
}

var streamMetrics = []metric[stream]{
	{"stream_bound_seconds", "The bound on the stream's 95th percentile.", gauge, func(s *stream) float64 { return s.Bound }},
	{"stream_p95_seconds", "The 95th percentile of its recent puts and gets; NaN if it is not known.", gauge, func(s *stream) float64 { return orNaN(s.MeasuredP95) }},
	{"stream_late_ratio", "The share of them that missed the bound; NaN if it is not known.", gauge, func(s *stream) float64 { return orNaN(s.LateShare) }},
	{"stream_disk_response_seconds", "The mean response time of its disk; NaN if it is not known.", gauge, func(s *stream) float64 { return orNaN(s.DiskResponse) }},
}

var (
	stateDesc = prometheus.NewDesc("vatd_vat_state", "1, with the vat's state as a label.", []string{"vat", "state"}, nil)
	alertDesc = prometheus.NewDesc("vatd_alert", "1 for each alert that has not ended.", []string{"event", "vat"}, nil)
)

func emit[T any](out chan<- prometheus.Metric, metrics []metric[T], subject *T, labels prometheus.Labels) {
	for _, m := range metrics {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("vatd_"+m.name, m.help, nil, labels), m.kind, m.of(subject))
	}
}

func (s Snapshot) collect(out chan<- prometheus.Metric) {
	emit(out, nodeMetrics, &s, nil)
	for _, v := range s.Status.Vats {
		emit(out, vatMetrics, &v, prometheus.Labels{"vat": v.Name})
		out <- prometheus.MustNewConstMetric(stateDesc, gauge, 1, v.Name, string(v.State))
	}
	for _, c := range s.Status.Classes {
		emit(out, classMetrics, &class{c, s.Refused[c.Name]}, prometheus.Labels{"class": c.Name})
	}
	for _, st := range s.Streams {
		emit(out, streamMetrics, &st, prometheus.Labels{"stream": st.Name, "class": st.Class, "vat": st.Vat})
	}
	for _, a := range s.Status.Alerts {
		out <- prometheus.MustNewConstMetric(alertDesc, gauge, 1, a.Event, a.Vat)
	}
}

// Anybody who can reach the port may call, so nobody gets much.
const (
	maxConnections = 32
	maxScrapes     = 4
	scrapeTimeout  = 10 * time.Second
)

// collector describes no metric in advance, since vats and classes come and go.
type collector func() Snapshot

func (collector) Describe(chan<- *prometheus.Desc)       {}
func (c collector) Collect(out chan<- prometheus.Metric) { c().collect(out) }

// Serve answers GET /metrics until ctx ends.
func Serve(ctx context.Context, listener net.Listener, log *slog.Logger, snapshot func() Snapshot) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(snapshot), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes, Timeout: scrapeTimeout}))
	server := http.Server{Handler: mux, ReadTimeout: scrapeTimeout, WriteTimeout: 2 * scrapeTimeout, MaxHeaderBytes: 8 << 10,
		ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelWarn)}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(netutil.LimitListener(listener, maxConnections)); ctx.Err() == nil {
		log.Error("metrics are no longer served: " + err.Error())
	}
}
