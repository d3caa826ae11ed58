package config

import (
	"fmt"
	"testing"
)

func TestKeptDepthCountsFromTheRootOfTheTree(t *testing.T) {
	for _, c := range []struct {
		keys, path string
		want       int
	}{
		{``, "c/door/2026/clip", 2},
		{`keep_dirs = 0`, "c/door/clip", 1},
		{`keep_dirs = 3`, "c/a/b/c/d/clip", 4},
		{`match = ["c/x/y/**"]`, "c/x/y/z/clip", 2},
		{`match = ["site/rec/**"]`, "site/rec/door/2026/clip", 3},
		{`match = ["site/rec/*/*/*.mp4"]`, "site/rec/door/2026/clip.mp4", 3},
		{`match = ["site/cam*/**"]`, "site/cam1/2026/clip", 2},
		{`match = ["{site/rec,old}/**"]`, "site/rec/door/clip", 3},
		{`match = ["cam*/**"]`, "cam1/2026/01/clip", 2},
		{`match = ["**/*.mp4"]`, "door/2026/clip.mp4", 1},
		{"match = [\"**\"]\nkeep_dirs = 0", "door/2026/clip", 1},
		{`bundles = ["c/*"]`, "c/block/chunks/1", 1},
		{`bundles = ["c/*/*"]`, "c/door/event/clip", 2},
		{``, "reclassed/door/2026/clip", 2},
	} {
		cfg, err := Parse("vatd.toml", fmt.Appendf(nil, "[[vat]]\nname = \"v\"\npath = \"/v\"\n[[class]]\nname = \"c\"\ncurve = { shape = \"constant\", initial = 1 }\n%s\n", c.keys))
		if err != nil {
			t.Fatal(err)
		}
		if got := cfg.KeptDepth(c.path); got != c.want {
			t.Errorf("with %q, %d directories above %s stay, want %d", c.keys, got, c.path, c.want)
		}
	}
}
