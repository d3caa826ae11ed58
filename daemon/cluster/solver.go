package cluster

import (
	"context"
	"errors"

	"github.com/vatd-project/vatd/policy/placement"
)

// solver gives way to placement.Solve once that package has it.
func solver(context.Context, placement.State) (placement.Plan, error) {
	return placement.Plan{}, errors.ErrUnsupported
}
