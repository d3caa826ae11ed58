package server

import (
	"context"
	"net/http"
	"slices"

	"golang.org/x/sync/semaphore"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/route"
)

// Limits on the memory of requests. docs/api.md states them.
const (
	// A request within these two never waits. The limits on connections bound those.
	smallBody, smallDecoded = 2 << 10, 48 << 10

	// What the larger requests of one kind of caller may take together.
	bodyBudget, decodedBudget = 8 * maxBody, 64 << 20
	maxLongAnswers            = 8

	// Decoding copies the text a few times, and a map's entry takes ten times its shortest text.
	decodedPerByte = 16
	// An element of a list takes up to 200 bytes however short its text is, and
	// over twice that while the list is being copied to a longer one.
	decodedPerElement = 512
	maxElements       = (decodedBudget - decodedPerByte*maxBody) / decodedPerElement
)

// longAnswers are the routes whose answers can run to megabytes.
var longAnswers = []string{route.List.Path, route.Pins.Path, route.Decisions.Path, route.Reclaim.Path, route.History.Path, route.PlanState.Path}

// A budget is the memory for the requests of one kind of caller. A request draws
// on its parts in this order, so no two wait for each other.
type budget struct{ bodies, decoded, answers *semaphore.Weighted }

func newBudget() *budget {
	return &budget{semaphore.NewWeighted(bodyBudget), semaphore.NewWeighted(decodedBudget), semaphore.NewWeighted(maxLongAnswers)}
}

// budgets keeps writers from starving admins, and two nodes that call each other from waiting for each other.
type budgets struct{ writers, admins, peers *budget }

// An allowance is what one request has drawn.
type allowance struct {
	*budget // nil for a caller with no role, whose routes take no arguments
	drawn   []func()
}

// allowance starts one for a request. End it with release, once the answer is sent.
func (s *Server) allowance(r *http.Request) *allowance {
	if FromPeer(r.Context()) {
		return &allowance{budget: s.budgets.peers}
	}
	caller, _ := CallerOf(r.Context())
	switch s.roleOf(caller) {
	case Admin:
		return &allowance{budget: s.budgets.admins}
	case Writer:
		return &allowance{budget: s.budgets.writers}
	}
	return &allowance{}
}

func (a *allowance) release() {
	for _, giveBack := range a.drawn {
		giveBack()
	}
}

// budgetWaits is how many times requestWait a request waits for memory, which outlasts a caller that stalls in its body.
const budgetWaits = 3

func (a *allowance) draw(ctx context.Context, from *semaphore.Weighted, amount int64) error {
	ctx, cancel := context.WithTimeout(ctx, budgetWaits*requestWait)
	defer cancel()
	if from.Acquire(ctx, amount) != nil {
		return api.Errorf(api.CodeUnavailable, "too many large requests are under way; try again")
	}
	a.drawn = append(a.drawn, func() { from.Release(amount) })
	return nil
}

var errNoRole = api.Errorf(api.CodeBadRequest, "this route takes no arguments; send an empty body")

// coverBody waits until there is memory to read a body that is not small.
func (a *allowance) coverBody(ctx context.Context, bytes int64) error {
	if a.budget == nil {
		return errNoRole
	}
	return a.draw(ctx, a.bodies, bytes)
}

// coverDecoding waits until there is memory for whatever text may decode to.
func (a *allowance) coverDecoding(ctx context.Context, text []byte) error {
	elements := countElements(text)
	switch cost := int64(decodedPerByte*len(text) + decodedPerElement*elements); {
	case cost <= smallDecoded:
		return nil
	case a.budget == nil:
		return errNoRole
	case elements > maxElements:
		return api.Errorf(api.CodeBadRequest, "the request's lists are over the limit of %d elements in all; split it", maxElements)
	default:
		return a.draw(ctx, a.decoded, cost)
	}
}

// coverAnswer waits for a turn, if the route's answer may be long.
func (a *allowance) coverAnswer(ctx context.Context, path string) error {
	if a.budget == nil || !slices.Contains(longAnswers, path) {
		return nil
	}
	return a.draw(ctx, a.answers, 1)
}

// countElements counts the elements of all lists in a JSON text, and an empty list as one.
func countElements(text []byte) (elements int) {
	open, quoted := make([]byte, 0, 16), false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case quoted && c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '[':
			open, elements = append(open, c), elements+1
		case c == '{':
			open = append(open, c)
		case len(open) == 0:
		case c == ']' || c == '}':
			open = open[:len(open)-1]
		case c == ',' && open[len(open)-1] == '[':
			elements++
		}
	}
	return elements
}
