package fleet

import (
	"context"
	"testing"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/route"
)

func TestHoldFindsAFileThatMovesToAVatAlreadyAsked(t *testing.T) {
	on := "b"
	askInTurn := func(context.Context, api.HoldRequest) (api.Pins, error) {
		for _, vat := range []string{"a", "b"} {
			if vat == on {
				return api.Pins{Pins: []api.Pin{{Vat: vat}}}, nil
			}
			on = "a"
		}
		return api.Pins{}, api.Errorf(api.CodeNotFound, "there is no such file")
	}
	out, err := pinFound(t.Context(), &Fleet{Peers: &Peers{}}, route.Hold, askInTurn, api.HoldRequest{Path: "logs/x"})
	if err != nil || len(out.Pins) != 1 || out.Pins[0].Vat != "a" {
		t.Errorf("held %+v, %v", out, err)
	}
}
