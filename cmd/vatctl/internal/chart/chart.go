// Package chart draws the plots behind vatctl's --plot flag. It writes the one
// file that it is told to, as SVG or PNG.
package chart

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"github.com/vatd-project/vatd/cmd/internal/cli"
)

// A Scale says how an axis spaces and labels its values.
type Scale int

// The scales of an axis.
const (
	Linear Scale = iota
	Log          // values at or below zero are left out
	Time         // values are seconds since 1970; see Seconds
)

// An Axis is one side of a panel.
type Axis struct {
	Label    string
	Scale    Scale
	FromZero bool           // a linear axis reaches down to zero
	Zone     *time.Location // of a time axis; nil is the local zone
}

// A Style says how a series is drawn.
type Style int

// The styles of a series.
const (
	Line Style = iota
	Dashed
	Points
	LinePoints
	Band // shades from Y up to Upper
)

// A Series is one line, cloud or band. A point that is not finite leaves a gap.
type Series struct {
	Name  string // in the legend; empty for no entry
	Style Style
	X, Y  []float64
	Upper []float64 // of a Band
	// SameColor reuses the colour of the series before, as for a line in its band.
	SameColor bool
}

// A Panel is one pair of axes.
type Panel struct {
	Title  string
	X, Y   Axis
	Series []Series
}

// Seconds is t as a value on a Time axis.
func Seconds(t time.Time) float64 { return float64(t.Unix()) + float64(t.Nanosecond())/1e9 }

// Check reports, as bad input, a path that Save would turn down, so that a
// command can say so before long work. An empty path passes.
func Check(path string) error {
	if path == "" {
		return nil
	}
	if f := format(path); f != "svg" && f != "png" {
		return cli.BadInputf("cannot plot to %q: end the name in .svg or .png", path)
	}
	if dir, err := os.Stat(filepath.Dir(path)); err != nil || !dir.IsDir() {
		return cli.BadInputf("cannot plot to %q: there is no folder %q; create it first", path, filepath.Dir(path))
	}
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return cli.BadInputf("cannot plot to %q: it is a folder; name a file", path)
	}
	return nil
}

// Save draws the panels one above the other into path. An empty path draws nothing.
func Save(path string, panels ...Panel) error {
	if err := Check(path); err != nil || path == "" {
		return err
	}
	image, err := render(format(path), panels)
	if err == nil {
		err = os.WriteFile(path, image, 0o666)
	}
	if err != nil {
		return fmt.Errorf("plot: %w", err)
	}
	return nil
}

func format(path string) string {
	return strings.ToLower(strings.TrimPrefix(filepath.Ext(path), "."))
}

const (
	panelWidth  = 10 * vg.Inch
	panelHeight = 3.6 * vg.Inch
	margin      = vg.Inch / 8
)

func render(format string, panels []Panel) ([]byte, error) {
	if len(panels) == 0 {
		return nil, errors.New("nothing to draw")
	}
	page, err := draw.NewFormattedCanvas(panelWidth, panelHeight*vg.Length(len(panels)), format)
	if err != nil {
		return nil, err
	}
	if err := drawPanels(draw.New(page), panels); err != nil {
		return nil, err
	}
	var image bytes.Buffer
	_, err = page.WriteTo(&image)
	return image.Bytes(), err
}
