package chart

import (
	"bytes"
	"encoding/xml"
	"image/png"
	"math"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"
)

func awkwardPanels(name string) []Panel {
	x := []float64{1, 2, 3, 4}
	return []Panel{
		{Title: name, Y: Axis{Label: "gaps", FromZero: true}, Series: []Series{
			{Name: "band", Style: Band, X: x, Y: x, Upper: []float64{2, 4, 6, 8}},
			{Name: name, X: x, Y: []float64{1.5, 3, math.NaN(), 6}, SameColor: true},
		}},
		{X: Axis{Scale: Log}, Y: Axis{Scale: Log}, Series: []Series{{Name: "zero", Style: LinePoints, X: x, Y: []float64{0, 5, 5, math.Inf(1)}}}},
		{X: Axis{Scale: Time, Zone: time.UTC}, Series: []Series{{Style: Dashed, X: []float64{1e9, 1e9 + 3e5}, Y: []float64{1e18, 1e18}}}},
		{Title: "empty", Y: Axis{Scale: Log}},
	}
}

func saved(t *testing.T, file, name string) []byte {
	t.Helper()
	path := filepath.Join(t.TempDir(), file)
	if err := Save(path, awkwardPanels(name)...); err != nil {
		t.Fatal(err)
	}
	image, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return image
}

func TestSVGKeepsTextAsText(t *testing.T) {
	var svg struct {
		Text []string `xml:"g>text"`
	}
	if err := xml.Unmarshal(saved(t, "a.svg", "<b>&$x^2$\x1b"), &svg); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{`<b>&$x^2$\x1b`, "Sep 10 00:00"} {
		if !slices.Contains(svg.Text, want) {
			t.Errorf("no text %q among %q", want, svg.Text)
		}
	}
}

func TestPNGDecodes(t *testing.T) {
	if _, err := png.Decode(bytes.NewReader(saved(t, "a.PNG", "a"))); err != nil {
		t.Fatal(err)
	}
}

func TestCheck(t *testing.T) {
	for path, ok := range map[string]bool{"": true, "a.svg": true, "a.pdf": false, "svg": false, "missing/a.png": false} {
		if err := Check(path); (err == nil) != ok {
			t.Errorf("Check(%q) = %v", path, err)
		}
	}
}
