package server

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/route"
)

// Calibrate adds POST /v1/calibrate. Its answer is a line of JSON for each step.
func (s *Server) Calibrate(run func(ctx context.Context, req api.CalibrateRequest, progress func(done float64)) (api.Calibration, error)) {
	s.Handle(route.Calibrate.Path, func(w http.ResponseWriter, r *http.Request) {
		memory := s.allowance(r)
		defer memory.release()
		req, err := readJSON[api.CalibrateRequest](w, r, memory)
		if r.Method != http.MethodPost {
			err = api.Errorf(api.CodeBadRequest, "%s takes POST, with its arguments as JSON in the body", r.URL.Path)
		}
		begun := false
		send := func(update api.CalibrateUpdate) {
			begun = true
			w.Header().Set("Content-Type", "application/x-ndjson")
			// If the caller has gone, the request's context ends the run.
			_ = json.NewEncoder(w).Encode(update)
			_ = http.NewResponseController(w).Flush()
		}
		var result api.Calibration
		if shown := -1.0; err == nil {
			result, err = run(r.Context(), req, func(done float64) {
				if done >= shown+0.01 {
					shown = done
					send(api.CalibrateUpdate{Done: done})
				}
			})
		}
		switch coded, ok := errors.AsType[*api.Error](err); {
		case err == nil:
			send(api.CalibrateUpdate{Done: 1, Result: &result})
		case !begun:
			writeError(w, err)
		case ok:
			send(api.CalibrateUpdate{Error: api.Errorf(coded.Code, "%v", err)})
		default:
			send(api.CalibrateUpdate{Error: api.Errorf(api.CodeFailed, "%v", err)})
		}
	})
}
