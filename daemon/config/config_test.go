package config

import (
	"strings"
	"testing"
	"time"
)

const sample = `[node]
name = "a"
alpha = 0.8

[[vat]]
name = "disk1"
path = "/srv/disk1"
capacity = "4TiB"
read_limit = "120MB/s"
labels = ["hdd", "raid6"]
device = { seek = "8ms", bandwidth = "175MB/s" }

[[vat]]
name = "disk2"
path = "/srv/disk2"
headroom = 1_048_576

[[class]]
name = "video"
match = ["cam*/**"]
requires = ["hdd"]
curve = { shape = "arctan", initial = 90, plateau = "2d", decline = "6h" }
min_age = "1h"
max_age = "90d"

[[class]]
name = "logs"
match = ["**/*.log"]
curve = { points = [["0s", 60], ["7d", 20], ["30d", 1.5]] }
`

func mustParse(t *testing.T, text string) *Config {
	t.Helper()
	c, err := Parse("f.toml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestParse(t *testing.T) {
	c := mustParse(t, sample)
	one, two, video := c.Vat("disk1"), c.Vat("disk2"), c.Class("video")
	for what, ok := range map[string]bool{
		"defaults":    c.Node.Epoch == 30*time.Minute && c.Migration.Mode == MigrationAdvise && c.Cluster == nil,
		"alpha":       c.Node.Alpha == 0.8,
		"capacity":    one.Capacity == 4<<40 && two.Capacity == 0,
		"headroom":    one.Headroom.Of(1000) == 50 && two.Headroom.Of(1<<30) == 1<<20,
		"rates":       one.ReadLimit == 120e6 && one.Device.Bandwidth == 175e6 && one.Device.Seek == 0.008,
		"ages":        video.MinAge == time.Hour && video.MaxAge == 90*24*time.Hour,
		"curves":      video.Curve.Value(0) == 90 && c.Class("logs").Curve.Value(84*time.Hour) == 40,
		"acceptables": video.Accepts(one.Name, one.Labels) && !video.Accepts(two.Name, two.Labels),
	} {
		if !ok {
			t.Errorf("%s read wrongly", what)
		}
	}
}

func TestClassOf(t *testing.T) {
	c := mustParse(t, sample)
	for path, want := range map[string]string{
		"video/a": "video", "logs/cam1/a": "logs", "cam1/a.log": "video", "cam1/x/y/z": "video",
		"other/a.log": "logs", "a.log": "logs", "video": "", "camera-notes.txt": "", "other/a": "",
		"cam\xff/\n": "video",
	} {
		if got := c.ClassOf(path); got != want {
			t.Errorf("ClassOf(%q) = %q, want %q", path, got, want)
		}
	}
}

func TestErrorsNameLineAndRemedy(t *testing.T) {
	for _, tc := range []struct{ old, new, want string }{
		{`capacity = "4TiB"`, `capacty = "4TiB"`, `:8: unknown key "capacty"; the keys here are name, path`},
		{`"4TiB"`, `"4 potatoes"`, `:8: capacity: "4 potatoes" is not a size; write`},
		{`"4TiB"`, `"1,5TiB"`, `:8: capacity: size "1,5TiB" has a comma`},
		{`"4TiB"`, `500`, `:8: capacity: "500" is under 16 KiB; add a unit`},
		{`"4TiB"`, `4TiB`, `:8: `},
		{`"4TiB"`, `“4TiB”`, `:8: the line has a no-break space or curly quotes`},
		{`1_048_576`, `0.05`, `:16: headroom: "0.05" is less than a block`},
		{`0.8`, `1.5`, `:3: alpha: "1.5" will not do; use a number from 0 to 1`},
		{`"/srv/disk2"`, `"/srv/disk1/sub"`, `:15: vats "disk1" and "disk2" overlap`},
		{`"/srv/disk2"`, `"disk2"`, `:15: path "disk2" is not an absolute path`},
		{`name = "disk2"`, `name = "disk1"`, `:14: two vats are named`},
		{`"90d"`, `"3M"`, `:24: max_age: "3M" is not a duration`},
		{`"90d"`, `90`, `:24: max_age: "90" is not a duration`},
		{`"90d"`, `"1m"`, `:24: max_age is shorter than min_age`},
		{`["30d", 1.5]`, `["30d", 21]`, `:29: curve: the curve rises from 20 to 21 at point 3`},
		{`, decline = "6h"`, ``, `:22: a curve of shape "arctan" takes exactly initial, plateau, decline`},
		{`decline =`, `declin =`, `:22: unknown key "declin"`},
		{`requires = ["hdd"]`, `vats = ["disk3"]`, `:21: there is no vat "disk3"`},
		{`requires = ["hdd"]`, `requires = "hdd"`, `:21: this value is of the wrong kind`},
		{`"cam*/**"`, `"../**"`, `:20: pattern "../**" will not do`},
		{`name = "logs"`, `name = ".vatd"`, `:27: name ".vatd" will not do`},
	} {
		_, err := Parse("f.toml", []byte(strings.Replace(sample, tc.old, tc.new, 1)))
		if err == nil || !strings.Contains(err.Error(), "f.toml"+tc.want) {
			t.Errorf("with %s: got %v, want %s", tc.new, err, tc.want)
		}
	}
}

func TestFingerprintIgnoresSpelling(t *testing.T) {
	fingerprint := func(plateau string) string {
		return mustParse(t, strings.Replace(sample, `"2d"`, plateau, 1)).Class("video").Fingerprint
	}
	if fingerprint(`"2d"`) != fingerprint(`"48h"`) || fingerprint(`"2d"`) == fingerprint(`"3d"`) {
		t.Error("a fingerprint must follow the meaning of a class, and only that")
	}
}

func FuzzParse(f *testing.F) {
	f.Add(sample)
	f.Fuzz(func(t *testing.T, text string) {
		c, err := Parse("f.toml", []byte(text))
		if err != nil {
			if !strings.HasPrefix(err.Error(), "f.toml") {
				t.Errorf("the error does not name the file: %v", err)
			}
			return
		}
		for _, class := range c.Classes {
			if young, old := class.Curve.Value(time.Second), class.Curve.Value(time.Hour); !(old <= young && young <= 100 && old >= 0) {
				t.Errorf("class %s goes from %g to %g", class.Name, young, old)
			}
		}
	})
}
