package fleet

import (
	"context"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/objects"
	"github.com/vatd-project/vatd/daemon/internal/route"
	"github.com/vatd-project/vatd/daemon/internal/rules"
)

// previewRequest asks a vat's owner what a write would do there.
type previewRequest struct {
	api.PreviewRequest
	objects.ForcedVat
}

var previewRoute = route.Query[previewRequest, api.Preview]("/v1/peer/preview", route.Writer)

// preview is the dry run of put and place.
func (f *Fleet) preview(ctx context.Context, in previewRequest) (api.Preview, error) {
	req, isPut := in.PreviewRequest, in.Name != ""
	if isPut && req.Subdir != "" || !isPut && req.Overwrite {
		return api.Preview{}, api.Errorf(api.CodeBadRequest, "a put has a name and may overwrite, and a place may have a subdir; give only those of one")
	}
	streamVat, err := f.streamElsewhere(ctx, req.Stream, false)
	if err != nil {
		return api.Preview{}, err
	}
	if isPut && !req.Local {
		found := f.Finder.search(ctx, findRequest{Class: req.Class, Name: req.Name})
		if old := found.target(); old != nil {
			if node, remote := found.holders[old.Vat]; remote {
				return Ask(ctx, node.Node, previewRoute, in)
			}
		}
	}
	if streamVat != nil && !req.Local {
		return Ask(ctx, streamVat.Owner, previewRoute, in)
	}
	remote := func(w objects.Write) []rules.TargetFacts {
		if isPut && req.Local {
			return nil
		}
		return f.remoteTargets(ctx, w, req.Local)
	}
	return f.Objects.Preview(ctx, req, in.ForcedVat, remote, func(t rules.Target) (api.Preview, error) {
		v, err := f.openVat(t.Name, req.Size)
		if err != nil {
			return api.Preview{}, err
		}
		return Ask(ctx, v.Owner, previewRoute, previewRequest{req, forcedTo(t)})
	})
}
