// Package api holds the types that travel between vatd and its clients as JSON.
// Sizes are in bytes, durations in seconds, rates in bytes per second and times
// in RFC 3339. It imports nothing but the standard library.
package api

import "fmt"

// DefaultSocket is where vatd listens unless told otherwise.
const DefaultSocket = "/run/vatd/vatd.sock"

// A Code says what kind of error a call met.
type Code string

// The codes. A later release may add more; treat an unknown one as CodeFailed.
const (
	CodeBadRequest  Code = "bad_request"
	CodeForbidden   Code = "forbidden"
	CodeNotFound    Code = "not_found"
	CodeExists      Code = "exists"
	CodeRefused     Code = "refused"     // no room, or not admitted
	CodeUnavailable Code = "unavailable" // worth trying again
	CodeFailed      Code = "failed"
	CodeNotRunning  Code = "not_running" // vatd is failing to start
)

// An Error is the body of every answer whose status is not 2xx.
type Error struct {
	Code    Code   `json:"code"`
	Message string `json:"error"`
}

// Errorf makes an Error.
func Errorf(code Code, format string, args ...any) *Error {
	return &Error{code, fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string { return e.Message }

// Is makes errors.Is(err, &Error{Code: c}) true for every Error with that code.
func (e *Error) Is(target error) bool {
	other, ok := target.(*Error)
	return ok && other.Code == e.Code
}

// Empty is the request or the answer of a call that has none.
type Empty struct{}
