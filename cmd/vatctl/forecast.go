package main

import (
	"fmt"
	"io"
	"math"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/vatctl/internal/chart"
	"github.com/vatd-project/vatd/cmd/vatctl/internal/series"
	"github.com/vatd-project/vatd/policy/forecast"
)

type forecastFlags struct {
	read                series.Options
	horizon             int
	seasons             []int
	totals, conditional bool
	order, plot         string
}

type forecastReport struct {
	Model        string             `json:"model"`
	Season       int                `json:"season"`
	Coefficients map[string]float64 `json:"coefficients,omitempty"`
	Step         float64            `json:"step"`
	Observed     int                `json:"observed"`
	Gaps         int                `json:"gaps"`
	Scores       []forecastScore    `json:"scores,omitempty"`
	Points       []forecastPoint    `json:"points"`
}

type forecastScore struct {
	Model string  `json:"model"`
	Error float64 `json:"error"`
}

type forecastPoint struct {
	Time  series.Time `json:"time"`
	Mean  float64     `json:"mean"`
	Sigma float64     `json:"sigma"`
	Low   float64     `json:"low"`
	High  float64     `json:"high"`
}

func newForecastCommand(a *app) *cobra.Command {
	var f forecastFlags
	cmd := &cobra.Command{
		Use:   "forecast SERIES.csv",
		Short: "Forecast a load from its history",
		Long: `Forecast a series with 95% prediction intervals. The file has a column of times and
one of values; "-" reads standard input. Rows may be missing or out of order.
It may also be the JSON that Prometheus or promtool gives for a range query.

Seasonal ARIMA models and simple baselines are compared on the last third of the
history, with a daily or weekly season where the times allow one.`,
		Example: "  vatctl forecast reads.csv --horizon 48 --plot reads.svg\n  vatctl forecast monthly.csv --horizon 12 --arima '(0,1,1)(0,1,1)12'",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := f.check(cmd); err != nil {
				return err
			}
			s, err := series.Read(cmd.Context(), args[0], f.read)
			if err != nil {
				return cli.BadInput(err)
			}
			model, err := f.model(s)
			if err != nil {
				return cli.BadInputf("--arima: %w", err)
			}
			if s.Time(len(s.Values)+f.horizon).Seconds() > series.LastSecond {
				return cli.BadInputf("%d steps reach past the year 9999; lower --horizon", f.horizon)
			}
			report := newForecastReport(s, model, f.horizon)
			if err := chart.Save(f.plot, report.panel(s)); err != nil {
				return err
			}
			return show(a, cmd, report, func(w io.Writer) { report.print(w, s, model) })
		},
	}
	flags := cmd.Flags()
	flags.IntVar(&f.horizon, "horizon", 0, "number of `steps` to forecast (default: the shortest season, or 10)")
	flags.IntSliceVar(&f.seasons, "season", nil, "seasons to try, in `steps`; 0 for none (default: the day and week, or the year of monthly data)")
	flags.BoolVar(&f.totals, "totals", false, "compare models by squared error, so that the forecasts of a spiky load add up")
	flags.StringVar(&f.order, "arima", "", "fit this `model` by maximum likelihood, such as '(0,1,1)(0,1,1)12'")
	flags.BoolVar(&f.conditional, "css", false, "with --arima, fit by conditional sum of squares")
	flags.StringVar(&f.read.Column, "column", "", "`name` of the column of values, or LABEL=VALUE of a Prometheus series, where there are several")
	flags.StringVar(&f.read.Dates, "dates", "", "`order` of dates like 01/02/2026: dmy or mdy")
	flags.StringVar(&f.plot, "plot", "", "draw the history and the forecast into this .svg or .png `file`")
	return cmd
}

func (f *forecastFlags) check(cmd *cobra.Command) error {
	if cmd.Flags().Changed("horizon") && (f.horizon < 1 || f.horizon > forecast.MaxHorizon) {
		return cli.BadInputf("--horizon takes 1 to %d steps", forecast.MaxHorizon)
	}
	for _, season := range f.seasons {
		if season < 0 || season > forecast.MaxSeason || len(f.seasons) > 4 {
			return cli.BadInputf("--season takes up to four seasons of at most %d steps", forecast.MaxSeason)
		}
	}
	if f.order == "" && f.conditional || f.order != "" && (f.totals || f.seasons != nil) {
		return cli.BadInputf("--css needs --arima, which goes with neither --season nor --totals")
	}
	return chart.Check(f.plot)
}

// model also settles the defaults that depend on the series.
func (f *forecastFlags) model(s *series.Series) (*forecast.Model, error) {
	if f.seasons == nil {
		f.seasons = s.Seasons()
	}
	if f.horizon == 0 {
		if f.horizon = 10; len(f.seasons) > 0 && f.seasons[0] > 1 {
			f.horizon = f.seasons[0]
		}
	}
	if f.order != "" {
		return forecast.FitARIMA(s.Values, f.order, f.conditional)
	}
	return forecast.Choose(s.Values, forecast.Options{Horizon: f.horizon, Seasons: f.seasons, Totals: f.totals}), nil
}

func newForecastReport(s *series.Series, m *forecast.Model, horizon int) forecastReport {
	r := forecastReport{Model: m.Name, Season: m.Season, Step: s.Step, Coefficients: map[string]float64{}}
	for _, v := range s.Values {
		if math.IsNaN(v) {
			r.Gaps++
		}
	}
	r.Observed = len(s.Values) - r.Gaps
	for _, c := range m.Coefficients {
		r.Coefficients[c.Name] = c.Value
	}
	for _, score := range m.Scores {
		r.Scores = append(r.Scores, forecastScore(score))
	}
	for h, p := range m.Forecast(s.Values, horizon) {
		low, high := p.Interval()
		r.Points = append(r.Points, forecastPoint{s.Time(len(s.Values) + h), p.Mean, p.Sigma, low, high})
	}
	return r
}

func forecastNumber(v float64) string {
	if v >= 1e4 && v < 1e15 {
		return strconv.FormatFloat(v, 'f', 0, 64)
	}
	return strconv.FormatFloat(v, 'g', 4, 64)
}

func (r forecastReport) print(w io.Writer, s *series.Series, m *forecast.Model) {
	fmt.Fprintf(w, "History: %d values, %s apart, and %d missing\nModel: %s\n", r.Observed, s.StepText(), r.Gaps, r.Model)
	for _, c := range m.Coefficients {
		fmt.Fprintf(w, "  %s %.4g\n", c.Name, c.Value)
	}
	for _, score := range r.Scores {
		if score.Model == r.Model {
			fmt.Fprintf(w, "Held-out error: %s (%d models compared; --json lists them)\n", forecastNumber(score.Error), len(r.Scores))
		}
	}
	fmt.Fprintln(w)
	t := cli.NewTable(w, "TIME", "MEAN", "SIGMA", "95% LOW", "95% HIGH")
	for _, p := range r.Points {
		t.Row(p.Time.String(), forecastNumber(p.Mean), forecastNumber(p.Sigma), forecastNumber(p.Low), forecastNumber(p.High))
	}
	t.Flush()
}

// panel shows enough of the history to judge the forecast by.
func (r forecastReport) panel(s *series.Series) chart.Panel {
	from := max(len(s.Values)-min(max(4*len(r.Points), 2*r.Season, 200), 50_000), 0)
	history := chart.Series{Name: "history", Y: s.Values[from:]}
	for i := from; i < len(s.Values); i++ {
		history.X = append(history.X, s.Time(i).Seconds())
	}
	band := chart.Series{Name: "95% interval", Style: chart.Band}
	mean := chart.Series{Name: "forecast", SameColor: true}
	for _, p := range r.Points {
		mean.X, mean.Y = append(mean.X, p.Time.Seconds()), append(mean.Y, p.Mean)
		band.X, band.Y, band.Upper = mean.X, append(band.Y, p.Low), append(band.Upper, p.High)
	}
	panel := chart.Panel{Title: r.Model, Y: chart.Axis{Label: s.Name, FromZero: true}, Series: []chart.Series{history, band, mean}}
	if s.Zone != nil {
		panel.X = chart.Axis{Scale: chart.Time, Zone: s.Zone}
	}
	return panel
}
