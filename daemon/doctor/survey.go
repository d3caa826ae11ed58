package doctor

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/mounts"
	"github.com/vatd-project/vatd/vat"
)

// Survey holds a configuration against the trees on its vats, which need not be marked. It returns
// Examine's warnings about users, patterns and class directories, and for the layouts that it
// recognises the lines that the configuration lacks. It walks for two seconds at most.
func Survey(ctx context.Context, cfg *config.Config) (warnings, advice []string) {
	e := exam{cfg: cfg, timeout: diskTimeout, mounts: mounts.Read()}
	found, layouts := e.survey(ctx, true)
	for _, f := range slices.Concat(e.accounts(), found) {
		if f.Level != api.LevelOK {
			warnings = append(warnings, f.Message+"; "+f.Remedy)
		}
	}
	return warnings, advise(cfg, layouts)
}

// treeReport is what a walk of one vat has found.
type treeReport struct {
	findings
	patterns *patternTally
	layouts  []layout
	opened   bool
	whole    bool // every file was looked at
}

func (e exam) survey(ctx context.Context, withLayouts bool) (found findings, layouts []layout) {
	reports := make([]treeReport, len(e.cfg.Vats))
	var wg sync.WaitGroup
	for i := range reports {
		wg.Go(func() {
			reports[i], _ = withTimeout(ctx, e.timeout, func() treeReport { return e.surveyVat(&e.cfg.Vats[i], withLayouts) })
		})
	}
	wg.Wait()
	all, opened, whole := newPatternTally(e.cfg), len(reports) > 0, true
	for _, r := range reports {
		found, layouts = append(found, r.findings...), append(layouts, r.layouts...)
		opened, whole = opened && r.opened, whole && r.whole
		if r.opened {
			all.merge(r.patterns)
		}
	}
	return slices.Concat(found, all.judge(opened, whole)), layouts
}

// surveyVat walks a vat from the top down, until its time is up.
func (e exam) surveyVat(conf *config.Vat, withLayouts bool) (r treeReport) {
	v, err := vat.Survey(conf.Path)
	if err != nil {
		return r // the checks of the vat itself say so
	}
	defer v.Close()
	r.patterns, r.opened, r.whole = newPatternTally(e.cfg), true, true
	r.findings = e.checkClassDirs(conf)
	deadline, finder := time.Now().Add(e.timeout/walkShare), layoutFinder{v: v}
	for dir, l := range v.Walk() {
		if !l.Info.Dir && !e.checkBoundary(&r.findings, conf, dir) {
			r.whole = false // it could not be read
		}
		var names []string
		for name := range l.Files.Drain() {
			if time.Now().After(deadline) {
				break
			}
			r.patterns.note(vat.Join(dir, name))
			names = append(names, name)
		}
		if dir == "" {
			r.patterns.noteTop(l.Dirs)
		}
		if withLayouts {
			r.layouts = append(r.layouts, finder.recognise(dir, names, l.Dirs)...)
		}
		if time.Now().After(deadline) {
			r.whole = false
			break
		}
	}
	return r
}
