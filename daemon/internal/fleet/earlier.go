package fleet

import (
	"errors"
	"regexp"

	"github.com/vatd-project/vatd/daemon/api"
)

// ErrNeedsUpgrade is in the error of a call that a node of an earlier release cannot carry out.
var ErrNeedsUpgrade = errors.New("upgrade that node first")

// unknownPart matches the answers of a node that has refused a request, before acting on it, for a field or a route that it lacks.
var unknownPart = regexp.MustCompile(`^on node \S+: (?:the request is not the JSON that \S+ takes: json: unknown|there is no) ((?:field|route) "[^"]*")$`)

// unknownTo names the part of a request that was too new for the node that answered with err; "" if none was.
func unknownTo(err error) string {
	if refusal, ok := errors.AsType[*api.Error](err); ok {
		if match := unknownPart.FindStringSubmatch(refusal.Message); match != nil {
			return match[1]
		}
	}
	return ""
}
