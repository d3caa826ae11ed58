package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/textfile"
	"github.com/vatd-project/vatd/cmd/vatctl/internal/chart"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/policy/capacity"
)

const (
	sizeMaxSweep     = 100
	sizeDefaultSweep = 8
)

// sizeRun is one run of the size command.
type sizeRun struct {
	objectsPath, devicesPath, assignPath, plotPath string

	budget      float64
	hasBudget   bool
	counts      map[string]int64
	ceiling     string
	sweep       int
	spread      bool
	live        bool
	requestSize bytesFlag

	options        capacity.Options
	hasRequestSize bool
	devices        []capacity.Device
	owned          []int64 // counts, in the order of the devices
}

func newSizeCommand(a *app) *cobra.Command {
	s := &sizeRun{requestSize: 1 << 20}
	cmd := &cobra.Command{
		Use:   "size (--objects O.csv | --live) --devices D.toml",
		Short: "Say which devices to buy, and what to put on each",
		Long: `Without a budget, find the cheapest system that carries the load (Vector-Sum).
With --budget, find the lowest mean response time that the money buys (ExaPlan).
With --counts, find the best placement on devices that you already have.

The object table has the columns name,size,rate,request_size and optionally
request_variance, in bytes and requests per second; "vatctl trace --objects"
makes one from an I/O trace. The device list has a [[device]] section for each
type, with name, seek, bandwidth, capacity and price.

With --live, the objects are the running cluster's classes by age, and the
output ends with the requires or tiers lines for the configuration.

Exits with 3 if the budget or the devices are too few, and says what would do.`,
		Example: `  vatctl size --objects objects.csv --devices devices.toml --plot diagram.svg
  vatctl size --objects objects.csv --devices devices.toml --budget 50000 --assign out.csv --spread
  vatctl size --objects objects.csv --devices devices.toml --budget 50000 --sweep 8 --plot sweep.svg
  vatctl size --objects objects.csv --devices devices.toml --counts ssd=4,hdd=24
  vatctl size --live --devices devices.toml`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			s.hasRequestSize = cmd.Flags().Changed("request-size")
			if s.hasRequestSize && !s.live {
				return cli.BadInputf("--request-size is for --live; an object table has its own column")
			}
			s.hasBudget = cmd.Flags().Changed("budget")
			return s.run(a, cmd)
		},
	}
	f := cmd.Flags()
	f.StringVar(&s.objectsPath, "objects", "", "the object table, a CSV `file`, or - for standard input")
	f.BoolVar(&s.live, "live", false, "take the objects from the running cluster's measurements")
	f.Var(&s.requestSize, "request-size", "with --live, the size of a request to a file larger than that, in place of the measured sizes")
	f.StringVar(&s.devicesPath, "devices", "", "the device list, a TOML `file`")
	f.Float64Var(&s.budget, "budget", 0, "the most `money` to spend, in the unit of the prices")
	f.StringToInt64Var(&s.counts, "counts", nil, "use exactly these devices, as `name=count,...`")
	f.StringVar(&s.ceiling, "max-utilization", "", "the largest `share` of time that a tier may be busy (default 80%; 99% with --budget or --counts)")
	f.IntVar(&s.sweep, "sweep", 0, "also try `N` budgets up to --budget, beside two baselines")
	f.StringVar(&s.assignPath, "assign", "", "write each object's device to this CSV `file`")
	f.BoolVar(&s.spread, "spread", false, "spread each tier's objects over its devices; adds the column unit to --assign")
	f.StringVar(&s.plotPath, "plot", "", "draw the optimisation diagram, or with --budget the sweep, into this .svg or .png `file`")
	f.Uint64Var(&s.options.Seed, "seed", 1, "seed of the search for the lowest response time")
	return cmd
}

// fastest reports whether the aim is response time rather than cost.
func (s *sizeRun) fastest() bool { return s.hasBudget || s.counts != nil }

func (s *sizeRun) checkFlags() error {
	switch {
	case s.live == (s.objectsPath != ""):
		return errors.New("give the object table with either --objects FILE or --live")
	case s.live && s.spread:
		return errors.New("vatd itself spreads a class over its vats; leave --spread out")
	case s.requestSize < 1:
		return errors.New("--request-size must be at least one byte")
	case s.devicesPath == "":
		return errors.New("give the device list with --devices FILE")
	case s.objectsPath == "-" && s.devicesPath == "-":
		return errors.New("only one of --objects and --devices can be standard input")
	case s.hasBudget && s.counts != nil:
		return errors.New("--budget chooses the counts; give either it or --counts")
	case !(s.budget >= 0) || math.IsInf(s.budget, 0):
		return fmt.Errorf("--budget %v is not an amount of money; give one like 50000", s.budget)
	case s.sweep < 0 || s.sweep > sizeMaxSweep:
		return fmt.Errorf("--sweep takes from 1 to %d budgets", sizeMaxSweep)
	case s.sweep > 0 && !s.hasBudget:
		return errors.New("--sweep needs the largest budget to try; add --budget")
	case s.plotPath != "" && s.counts != nil:
		return errors.New("there is no plot for --counts; leave --plot out")
	}
	if s.hasBudget && s.plotPath != "" && s.sweep == 0 {
		s.sweep = sizeDefaultSweep
	}
	if s.options.MaxUtilization = 0.8; s.fastest() {
		s.options.MaxUtilization = 0.99
	}
	if s.ceiling != "" {
		digits, percent := strings.CutSuffix(s.ceiling, "%")
		share, err := strconv.ParseFloat(digits, 64)
		if percent {
			share /= 100
		}
		if err != nil || !(share >= 0.001 && share <= 1) {
			return fmt.Errorf("--max-utilization %q is not a share from 0.1%% to 100%%; write it like 80%% or 0.8", s.ceiling)
		}
		s.options.MaxUtilization = share
	}
	s.options.Unstriped = s.spread
	return chart.Check(s.plotPath)
}

func (s *sizeRun) readDevices() error {
	text, err := textfile.Read(s.devicesPath, 1<<20)
	if err != nil {
		return err
	}
	types, err := config.ParseDevices(s.devicesPath, text)
	if err != nil {
		return err
	}
	var names []string
	for _, t := range types {
		s.devices, names = append(s.devices, capacity.Device(t)), append(names, t.Name)
	}
	if len(types) == 1 && s.plotPath != "" && !s.hasBudget {
		return fmt.Errorf("%s: the optimisation diagram compares two types of device; add one, or leave --plot out", s.devicesPath)
	}
	s.owned = make([]int64, len(types))
	for name, count := range s.counts {
		k := slices.IndexFunc(names, func(n string) bool { return strings.EqualFold(n, strings.TrimSpace(name)) })
		if k < 0 || count < 0 {
			return fmt.Errorf("--counts %s=%d: give a count of 0 or more for any of %s", name, count, strings.Join(names, ", "))
		}
		s.owned[k] = count
	}
	return nil
}

func (s *sizeRun) run(a *app, cmd *cobra.Command) error {
	if err := s.checkFlags(); err != nil {
		return cli.BadInput(err)
	}
	if err := s.readDevices(); err != nil {
		return cli.BadInput(err)
	}
	objects, err := s.newTable()
	if err != nil {
		return cli.BadInput(err)
	}
	defer objects.close()
	result := &sizeResult{MaxUtilization: s.options.MaxUtilization, Tiers: []sizeTier{}}
	if s.live {
		usage, err := a.client().Usage(cmd.Context())
		if err != nil {
			return report(a, cmd, result, err, noText)
		}
		defer noteMissing(cmd.ErrOrStderr(), usage.Missing)
		if result.Live, err = objects.addUsage(usage); err != nil {
			return err
		}
	} else if err := objects.read(cmd.Context(), s.objectsPath, cmd.ErrOrStderr()); err != nil {
		return err
	}
	result.Objects = objects.rows
	plan, err := s.solve(cmd, objects, result)
	if err != nil {
		return err
	}
	if result.Feasible = result.Reason == ""; result.Feasible {
		if err := s.deliver(cmd.Context(), objects, plan, result); err != nil {
			return err
		}
	}
	if err := show(a, cmd, result, result.print); err != nil || result.Feasible {
		return err
	}
	return cli.Refusedf("%s", result.Reason)
}

// solve fills in the result. A refusal is not an error, but the result's Reason.
func (s *sizeRun) solve(cmd *cobra.Command, objects *sizeTable, result *sizeResult) (*capacity.Plan, error) {
	progress := cli.NewProgress(cmd.ErrOrStderr(), "planning")
	defer progress.Done()
	s.options.Progress = progress.Set
	if result.Method = "vector-sum"; s.fastest() {
		result.Method, result.Reason = "exaplan", objects.saturating
	}
	if s.hasBudget {
		result.Budget = &s.budget
	}
	if result.Reason != "" {
		return nil, nil
	}
	plan, err := s.plan(cmd.Context(), objects.workload, result)
	if err == nil && s.spread {
		plan, err = s.spreadOut(cmd.Context(), objects, plan, result)
	}
	if short, ok := errors.AsType[*capacity.ShortfallError](err); ok {
		plan, result.Reason = short.Least, s.shortfall(short.Least)
		result.LeastBudget = &plan.Cost
	} else if errors.Is(err, context.Canceled) {
		return nil, err
	} else if err != nil {
		return nil, cli.BadInput(err)
	}
	result.setPlan(plan, s.devices)
	result.setLayouts(objects.layouts)
	return plan, nil
}

func (s *sizeRun) plan(ctx context.Context, w *capacity.Workload, result *sizeResult) (*capacity.Plan, error) {
	switch {
	case s.counts != nil:
		return w.Arrange(ctx, s.owned, s.options)
	case s.sweep > 0:
		points, err := w.Sweep(ctx, s.budget, s.sweep, s.options)
		if err != nil {
			return nil, err
		}
		result.setSweep(points, s.devices)
		return points[len(points)-1].ExaPlan, nil
	case s.hasBudget:
		return w.Fastest(ctx, s.budget, s.options)
	}
	comparison, err := w.Cheapest(s.options)
	if err != nil {
		return nil, err
	}
	result.setComparison(comparison, s.devices)
	return comparison.Plan, nil
}

// spreadOut lays the plan out over single devices. Where whole objects overfill
// one, it plans again with more of that tier left empty, while the means allow.
func (s *sizeRun) spreadOut(ctx context.Context, objects *sizeTable, plan *capacity.Plan, result *sizeResult) (*capacity.Plan, error) {
	s.options.Slack = make([]float64, len(s.devices))
	for range 12 {
		objects.spread(plan)
		overfull := false
		for k, layout := range objects.layouts {
			if t := plan.Tiers[k]; layout.MaxFill > 1 && t.Oversized == 0 {
				empty := max(1-t.Bytes/s.devices[k].Capacity/float64(t.Count), 0)
				s.options.Slack[k], overfull = min(1.5*empty, empty+0.05, 0.9)+0.005, true
			}
		}
		if !overfull {
			return plan, nil
		}
		roomier, err := s.plan(ctx, objects.workload, result)
		if _, short := errors.AsType[*capacity.ShortfallError](err); short {
			return plan, nil
		} else if err != nil {
			return nil, err
		}
		plan = roomier
	}
	objects.spread(plan)
	return plan, nil
}

func (s *sizeRun) shortfall(least *capacity.Plan) string {
	if s.hasBudget {
		return fmt.Sprintf("a budget of %s is too small; the least that carries the load is %s", sizeMoney(s.budget), sizeMoney(least.Cost))
	}
	var more []string
	for k, t := range least.Tiers {
		if t.Count > s.owned[k] {
			more = append(more, fmt.Sprintf("%d %s", t.Count-s.owned[k], s.devices[k].Name))
		}
	}
	return "these devices cannot carry the load; add " + strings.Join(more, " and ")
}

// deliver makes what was asked for besides the plan itself.
func (s *sizeRun) deliver(ctx context.Context, objects *sizeTable, plan *capacity.Plan, result *sizeResult) error {
	if s.live {
		if err := s.advise(ctx, result.Live, plan); err != nil {
			return err
		}
	}
	if s.assignPath != "" {
		if err := objects.writeAssignment(ctx, plan); err != nil {
			return fmt.Errorf("write %s: %w", s.assignPath, err)
		}
	}
	switch {
	case s.plotPath == "":
		return nil
	case s.hasBudget:
		return chart.Save(s.plotPath, sizeSweepPanels(result.Sweep, s.devices)...)
	}
	return chart.Save(s.plotPath, sizeDiagramPanel(result.diagram, plan, s.devices))
}
