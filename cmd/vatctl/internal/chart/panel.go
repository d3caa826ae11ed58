package chart

import (
	"cmp"
	"fmt"
	"image/color"
	"math"
	"slices"
	"strconv"
	"time"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/plotutil"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"github.com/vatd-project/vatd/cmd/internal/cli"
)

// palette is Okabe and Ito's, which colour-blind readers can tell apart, with the faint yellow last.
var palette = []color.NRGBA{
	{0, 114, 178, 255}, {213, 94, 0, 255}, {0, 158, 115, 255}, {204, 121, 167, 255},
	{230, 159, 0, 255}, {86, 180, 233, 255}, {0, 0, 0, 255}, {240, 228, 66, 255},
}

const (
	maxLegendEntries = 16
	maxLegendRunes   = 40
)

func drawPanels(page draw.Canvas, panels []Panel) error {
	page.SetColor(color.White)
	page.Fill(page.Path())
	plots := make([][]*plot.Plot, len(panels))
	legends := make([]plot.Legend, len(panels))
	var legendWidth vg.Length
	for i, panel := range panels {
		p, err := panel.build()
		if err != nil {
			return err
		}
		// Legends stand beside the axes, where they hide no data.
		plots[i], legends[i], p.Legend = []*plot.Plot{p}, p.Legend, plot.NewLegend()
		legendWidth = max(legendWidth, legends[i].Rectangle(page).Size().X)
	}
	tiles := draw.Tiles{Rows: len(panels), Cols: 1, PadY: 2 * margin,
		PadTop: margin, PadBottom: margin, PadLeft: margin, PadRight: legendWidth + 3*margin}
	for i, row := range plot.Align(plots, tiles, page) {
		plots[i][0].Draw(row[0])
		beside := row[0]
		beside.Min.X, beside.Max.X, beside.Max.Y = row[0].Max.X+margin, page.Max.X, row[0].Max.Y-2*margin
		legends[i].Draw(beside)
	}
	return nil
}

func (panel Panel) build() (*plot.Plot, error) {
	p := plot.New()
	p.Title.Text = cli.Text(panel.Title)
	p.Legend.Top, p.Legend.Left, p.Legend.Padding = true, true, 2
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = color.Gray{Y: 230}, color.Gray{Y: 230}
	p.Add(grid)
	hue, named := -1, 0
	for _, s := range panel.Series {
		if len(s.X) != len(s.Y) || s.Style == Band && len(s.Upper) != len(s.X) {
			return nil, fmt.Errorf("series %q has columns of different lengths", s.Name)
		}
		if !s.SameColor || hue < 0 {
			hue++
		}
		var thumbs []plot.Thumbnailer
		for _, run := range panel.runs(s) {
			thumbs = addRun(p, run, hue)
		}
		if s.Name == "" {
			continue
		}
		if named++; named <= maxLegendEntries {
			p.Legend.Add(shorten(cli.Text(s.Name)), thumbs...)
		}
	}
	if named > maxLegendEntries {
		p.Legend.Add(fmt.Sprintf("and %d more", named-maxLegendEntries))
	}
	panel.X.apply(&p.X)
	panel.Y.apply(&p.Y)
	return p, nil
}

func shorten(s string) string {
	if r := []rune(s); len(r) > maxLegendRunes {
		return string(r[:maxLegendRunes-1]) + "…"
	}
	return s
}

// runs cuts s at the points that the axes cannot show.
func (panel Panel) runs(s Series) (runs []Series) {
	start := 0
	for i := 0; i <= len(s.X); i++ {
		if i < len(s.X) && panel.X.shows(s.X[i]) && panel.Y.shows(s.Y[i]) && (s.Style != Band || panel.Y.shows(s.Upper[i])) {
			continue
		}
		if i > start {
			run := Series{Style: s.Style, X: s.X[start:i], Y: s.Y[start:i]}
			if s.Style == Band {
				run.Upper = s.Upper[start:i]
			}
			runs = append(runs, run)
		}
		start = i + 1
	}
	return runs
}

func pairs(x, y []float64) plotter.XYs {
	xys := make(plotter.XYs, len(x))
	for i := range x {
		xys[i] = plotter.XY{X: x[i], Y: y[i]}
	}
	return xys
}

// addRun draws an unbroken series and returns its marks for the legend.
func addRun(p *plot.Plot, s Series, hue int) (thumbs []plot.Thumbnailer) {
	ink, xys := palette[hue%len(palette)], pairs(s.X, s.Y)
	if s.Style == Band {
		upper := pairs(s.X, s.Upper)
		slices.Reverse(upper)
		ink.A = 60
		band := &plotter.Polygon{XYs: []plotter.XYs{append(xys, upper...)}, Color: ink}
		p.Add(band)
		return []plot.Thumbnailer{band}
	}
	if s.Style != Points {
		line := &plotter.Line{XYs: xys, LineStyle: draw.LineStyle{Color: ink, Width: 1.3, Dashes: plotutil.Dashes(hue / len(palette))}}
		if s.Style == Dashed {
			line.Dashes = []vg.Length{5, 3}
		}
		p.Add(line)
		thumbs = append(thumbs, line)
	}
	if s.Style == Points || s.Style == LinePoints || len(xys) == 1 {
		dots := &plotter.Scatter{XYs: xys, GlyphStyle: draw.GlyphStyle{Color: ink, Radius: 2.5, Shape: plotutil.Shape(hue)}}
		p.Add(dots)
		thumbs = append(thumbs, dots)
	}
	return thumbs
}

func (a Axis) shows(v float64) bool { return math.Abs(v) < 1e300 && (a.Scale != Log || v > 1e-300) }

// apply runs after the data is added, so that it can widen a range that is empty.
func (a Axis) apply(axis *plot.Axis) {
	axis.Label.Text = cli.Text(a.Label)
	if axis.Min > axis.Max {
		axis.Min, axis.Max = 1, 1
	}
	if a.Scale == Log {
		if axis.Max < 2*axis.Min {
			axis.Min, axis.Max = axis.Min/2, axis.Max*2
		}
		axis.Scale, axis.Tick.Marker = plot.LogScale{}, plot.TickerFunc(logTicks)
		return
	}
	if a.FromZero {
		axis.Min = min(axis.Min, 0)
	}
	if size := math.Abs(axis.Max); axis.Max-axis.Min <= max(1e-12*size, 1e-100) {
		axis.Max += max(1, 1e-6*size)
	}
	axis.Tick.Marker = plot.TickerFunc(linearTicks)
	if a.Scale == Time {
		axis.Tick.Marker = plot.TickerFunc(a.timeTicks)
	}
}

func linearTicks(low, high float64) []plot.Tick {
	ticks := plot.DefaultTicks{}.Ticks(low, high)
	for i, t := range ticks {
		if t.Label != "" {
			ticks[i].Label = number(t.Value)
		}
	}
	return ticks
}

func logTicks(low, high float64) []plot.Tick {
	ticks := plot.LogTicks{}.Ticks(low, high)
	for i, t := range ticks {
		lead := math.Round(t.Value / math.Pow10(int(math.Floor(math.Log10(t.Value)+1e-9))))
		if t.Label != "" || high < 200*low && (lead == 2 || lead == 5) {
			ticks[i].Label = number(t.Value)
		}
	}
	return ticks
}

func number(v float64) string {
	if math.Abs(v) >= 1e7 {
		return strconv.FormatFloat(v, 'g', 7, 64)
	}
	return strconv.FormatFloat(v, 'g', 9, 64)
}

// timeTicks marks round times of the axis's zone.
func (a Axis) timeTicks(low, high float64) (ticks []plot.Tick) {
	const hour, day, most = 3600, 86400, 7
	zone := cmp.Or(a.Zone, time.Local)
	step := math.Ceil((high-low)/most/day) * day
	for _, round := range []float64{1, 5, 15, 60, 300, 900, hour, 3 * hour, 6 * hour, 12 * hour} {
		if high-low <= most*round {
			step = round
			break
		}
	}
	layout := "Jan 2 15:04"
	if step < 60 {
		layout = time.TimeOnly
	} else if step >= day {
		layout = time.DateOnly
	}
	_, offset := time.Unix(int64(low), 0).In(zone).Zone()
	first := math.Ceil((low+float64(offset))/step)*step - float64(offset)
	for i := range most + 1 {
		if at := first + float64(i)*step; at <= high {
			ticks = append(ticks, plot.Tick{Value: at, Label: time.Unix(int64(at), 0).In(zone).Format(layout)})
		}
	}
	return ticks
}
