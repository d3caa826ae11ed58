package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/config"
)

func TestCheckRefusesFloorsThatCannotFit(t *testing.T) {
	const vat = "[[vat]]\nname = %q\npath = \"/nowhere/%[1]s\"\ncapacity = \"11GiB\"\nheadroom = \"1GiB\"\n"
	const class = "[[class]]\nname = %q\ncurve = { points = [[\"0s\", 1], [\"1h\", 0]] }\nmin_size = \"%dGiB\"\nvats = [%s]\n"
	for _, c := range []struct {
		anywhere, picky int
		want            string
	}{
		{10, 10, ""}, // only if the first class makes way
		{11, 10, "anywhere and picky asks for 21"},
		{0, 11, "of picky asks for 11"},
		{21, 0, "of anywhere asks for 21"},
	} {
		text := fmt.Sprintf(vat, "a") + fmt.Sprintf(vat, "b") + fmt.Sprintf(class, "anywhere", c.anywhere, `"a", "b"`) + fmt.Sprintf(class, "picky", c.picky, `"a"`)
		cfg, err := config.Parse("vatd.toml", []byte(text))
		rig.Must(t, err)
		err = checkFloors("vatd.toml", cfg, roomOf)
		if (err == nil) != (c.want == "") || !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}
