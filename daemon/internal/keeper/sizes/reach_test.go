package sizes

import (
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
)

func TestReachFallsShortAndRecovers(t *testing.T) {
	cfg, err := config.Parse("vatd.toml", []byte("[[vat]]\nname = \"v\"\npath = \"/v\"\n[[class]]\nname = \"c\"\ncurve = { points = [[\"0s\", 1], [\"1h\", 0]] }\nwarn_reach = \"10h\"\n"))
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		action     api.Action
		reason     string
		age, later time.Duration
		short      bool
	}{
		{api.ActionDeleted, "", time.Hour, 59 * time.Minute, true},
		{api.ActionDeleted, "", time.Hour, time.Hour, false},
		{api.ActionDeleted, "", 10*time.Hour - time.Minute, time.Minute, false},
		{api.ActionDeleted, "", 10 * time.Hour, 0, false},
		{api.ActionExpired, "", time.Hour, 0, false},
		{api.ActionDeleted, rules.Cap{}.Reason(), time.Hour, 0, true},
		{api.ActionDeleted, rules.Cap{Source: "c/door"}.Reason(), time.Hour, 0, false},
	} {
		var r Reach
		r.Note(cfg, []store.Decision{{Class: "c", Action: string(c.action), Reason: c.reason, Age: int64(c.age)}})
		if got := r.Short(cfg, time.Unix(0, 0).Add(c.later)); (got != "") != c.short {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}
