// Package route declares each route once: its path, the types of its request and
// answer, who may call it, and which nodes it is passed on to. The server, the Go
// client and the calls between nodes all work from these declarations.
//
// The client imports it, so it may import only package api and the standard
// library. A route between nodes whose types are internal is therefore declared
// beside its handler, with the functions here.
package route

import (
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
)

// A Role is what a caller may do. Each includes those before it.
type Role int

// The roles.
const (
	Anyone Role = iota
	Writer
	Admin
)

// How long an answer waits for a node that answers pings, but not the question.
const (
	MemoryWait = 5 * time.Second // it needs no disk, or gives up on one by itself
	DiskWait   = time.Minute
)

// A Route takes an In and answers with an Out.
type Route[In, Out any] struct {
	Path     string
	ReadOnly bool // so it takes GET as well as POST

	// A call is passed on to the node that has the vat, the stream or the path
	// which these find in it. At most one is set.
	VatOf, StreamOf func(In) string
	PathOf          func(*In) *api.Path
	// Wait is set if several nodes are asked at once, and is how long each may take.
	Wait time.Duration
	// Earlier, if set, copies a request without the fields that a node of an earlier release
	// refuses and can do without. A field that it cannot do without stays, so that the call fails.
	Earlier func(In) In
}

// Roles holds the lowest role that may call each path. It is filled only while
// packages are initialized, and the server takes no path that it lacks.
var Roles = map[string]Role{}

// Command declares a route that changes something.
func Command[In, Out any](path string, role Role) Route[In, Out] {
	Roles[path] = role
	return Route[In, Out]{Path: path}
}

// Query declares a route that changes nothing.
func Query[In, Out any](path string, role Role) Route[In, Out] {
	Roles[path] = role
	return Route[In, Out]{Path: path, ReadOnly: true}
}

// ToAll declares that the other nodes are asked too.
func (r Route[In, Out]) ToAll(wait time.Duration) Route[In, Out] {
	r.Wait = wait
	return r
}

// OrEarlier sets Earlier.
func (r Route[In, Out]) OrEarlier(earlier func(In) In) Route[In, Out] {
	r.Earlier = earlier
	return r
}

func (r Route[In, Out]) toVat(of func(In) string) Route[In, Out] {
	r.VatOf = of
	return r
}

func (r Route[In, Out]) toStream(of func(In) string) Route[In, Out] {
	r.StreamOf = of
	return r
}

func (r Route[In, Out]) toPath(of func(*In) *api.Path) Route[In, Out] {
	r.PathOf = of
	return r.ToAll(DiskWait)
}

func withoutDefaultVia(req api.AdmitRequest) api.AdmitRequest {
	req.Streams = slices.Clone(req.Streams)
	for i, s := range req.Streams {
		if s.Via == api.ViaDirect {
			req.Streams[i].Via = ""
		}
	}
	return req
}

// HasCode reports whether a call failed with the given code.
func HasCode(err error, code api.Code) bool { return errors.Is(err, &api.Error{Code: code}) }

// The routes for writers and readers. docs/api.md describes them all.
var (
	Ping   = Query[api.Empty, api.Empty]("/v1/ping", Anyone)
	Health = Query[api.Empty, api.Health]("/v1/health", Anyone)
	Status = Query[api.Empty, api.Status]("/v1/status", Writer).ToAll(MemoryWait)

	Place   = Command[api.PlaceRequest, api.Placement]("/v1/place", Writer)
	Preview = Query[api.PreviewRequest, api.Preview]("/v1/preview", Writer)
	Failure = Command[api.FailureReport, api.Empty]("/v1/failure", Writer).toVat(func(r api.FailureReport) string { return r.Vat })
	// Objects is followed by CLASS/NAME. Its request is in the URL, and the data in the body.
	Objects = Command[api.PutRequest, api.Stored]("/v1/objects/", Writer)
	List    = Query[api.ListRequest, api.Listing]("/v1/list", Writer).ToAll(DiskWait)
	Follow  = Query[api.FollowRequest, api.LogPage]("/v1/follow", Writer).toVat(func(r api.FollowRequest) string { return r.Vat })

	PlaceFile = Command[api.FileRequest, api.FilePlacement]("/v1/place-file", Writer)

	Admit    = Command[api.AdmitRequest, api.Admission]("/v1/admit", Writer).ToAll(DiskWait).OrEarlier(withoutDefaultVia)
	Renew    = Command[api.StreamRequest, api.StreamStatus]("/v1/renew", Writer).toStream(func(r api.StreamRequest) string { return r.Name })
	Withdraw = Command[api.StreamRequest, api.StreamStatus]("/v1/withdraw", Writer).toStream(func(r api.StreamRequest) string { return r.Name })
	Streams  = Query[api.Empty, api.Streams]("/v1/streams", Writer).ToAll(MemoryWait)
	Reads    = Command[api.ReadReport, api.Empty]("/v1/reads", Writer).toVat(func(r api.ReadReport) string { return r.Vat })
)

// The routes for admins.
var (
	Explain = Query[api.PathRequest, api.Explanation]("/v1/explain", Admin).toPath(func(r *api.PathRequest) *api.Path { return &r.Path })
	Hold    = Command[api.HoldRequest, api.Pins]("/v1/hold", Admin).toPath(func(r *api.HoldRequest) *api.Path { return &r.Path })
	Release = Command[api.PathRequest, api.Pins]("/v1/release", Admin).toPath(func(r *api.PathRequest) *api.Path { return &r.Path })
	Reclass = Command[api.ReclassRequest, api.Pins]("/v1/reclass", Admin).toPath(func(r *api.ReclassRequest) *api.Path { return &r.Path })
	Pins    = Query[api.Empty, api.Pins]("/v1/pins", Admin).ToAll(DiskWait)
	Sources = Query[api.Empty, api.Sources]("/v1/sources", Admin).ToAll(DiskWait)
	Usage   = Query[api.Empty, api.Usage]("/v1/usage", Admin).ToAll(MemoryWait)

	Reclaim   = Command[api.ReclaimRequest, api.Reclaimed]("/v1/reclaim", Admin).toVat(func(r api.ReclaimRequest) string { return r.Vat })
	Rescan    = Command[api.RescanRequest, api.Status]("/v1/rescan", Admin).toVat(func(r api.RescanRequest) string { return r.Vat })
	Confirm   = Command[api.ConfirmRequest, api.Empty]("/v1/confirm", Admin).toVat(func(r api.ConfirmRequest) string { return r.Vat })
	Decisions = Query[api.DecisionsRequest, api.Decisions]("/v1/decisions", Admin).toVat(func(r api.DecisionsRequest) string { return r.Vat })
	Check     = Query[api.Empty, api.Checked]("/v1/check", Admin)
	Doctor    = Query[api.Empty, api.Diagnosis]("/v1/doctor", Admin)
	Reload    = Command[api.Empty, api.Empty]("/v1/reload", Admin)
	// Calibrate answers with one line of JSON for each step.
	Calibrate = Command[api.CalibrateRequest, api.CalibrateUpdate]("/v1/calibrate", Admin)

	Epoch     = Command[api.Empty, api.Plan]("/v1/epoch", Admin)
	Plan      = Query[api.Empty, api.Plan]("/v1/plan", Admin)
	PlanState = Query[api.Empty, json.RawMessage]("/v1/plan/state", Admin) // the leader answers
	History   = Query[api.HistoryRequest, api.History]("/v1/history", Admin)
	Forget    = Command[api.ForgetRequest, api.Empty]("/v1/forget", Admin)

	Migrate     = Command[api.MigrateRequest, api.Migration]("/v1/migrate", Admin)
	Drain       = Command[api.DrainRequest, api.Drain]("/v1/drain", Admin).toVat(func(r api.DrainRequest) string { return r.Vat })
	Undrain     = Command[api.UndrainRequest, api.Empty]("/v1/undrain", Admin).toVat(func(r api.UndrainRequest) string { return r.Vat })
	Moves       = Query[api.Empty, api.Moves]("/v1/moves", Admin).ToAll(MemoryWait)
	CancelMoves = Command[api.CancelRequest, api.Moves]("/v1/moves/cancel", Admin).ToAll(MemoryWait)
)
