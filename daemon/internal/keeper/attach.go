package keeper

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/keeper/gauge"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// persistedState is what the store keeps about a vat beside its files.
type persistedState struct {
	// Marker identifies the disk that the index describes.
	Marker string `json:"marker"`
	// Labels is the labelsDigest under which a scan has seen the whole vat.
	Labels string `json:"labels"`
	// Limits is the limitsDigest under which deleting was last allowed.
	Limits string `json:"terms"`
	// Curves is the curvesDigest of the same time; "" in a state from before there was one.
	Curves string `json:"curves,omitempty"`
	gauge.Latch
	dirCharge
	// Grain is the size of the largest file lately deleted for room, to a power
	// of two. A vat with less room than that is still full.
	Grain int64 `json:"grain,omitempty"`
}

// settings is the configuration in force, with digests of parts of it.
type settings struct {
	*config.Config
	vat *config.Vat
	era int
	// labelsDigest covers what decides a file's class and date; limitsDigest, how much is deleted; curvesDigest, in which order.
	labelsDigest, limitsDigest, curvesDigest string
	limits                                   rules.Limits
	sizes                                    map[string]rules.Sizes
}

func newSettings(cfg *config.Config, name string, era int) settings {
	conf, labels, limits := cfg.Vat(name), sha256.New(), sha256.New()
	fmt.Fprint(labels, era)
	fmt.Fprint(limits, conf.Capacity, conf.Headroom)
	for _, c := range cfg.Classes {
		fmt.Fprintf(labels, "%q%q%s", c.Name, c.Match, c.LabelTerms())
		fmt.Fprintf(limits, "%q%q %d %d%s", c.Name, c.Match, c.MinAge, c.MaxAge, c.LimitTerms())
	}
	s := settings{Config: cfg, vat: conf, era: era, limits: rules.LimitsOf(cfg), sizes: rules.SizesOf(cfg)}
	s.labelsDigest, s.limitsDigest = fmt.Sprintf("%.12x", labels.Sum(nil)), fmt.Sprintf("%.12x", limits.Sum(nil))
	s.curvesDigest = fmt.Sprintf("%.12x", sha256.Sum256(fmt.Append(nil, s.limits)))
	return s
}

// attachment tells one mounting of a disk from the next. It is zero while detached.
type attachment struct {
	id            string
	device, inode uint64
}

func attachmentOf(v *vat.Vat) attachment { return attachment{v.ID(), v.Device(), v.Inode()} }

func (l *loop) table() store.Table[persistedState] {
	return store.NewTable[persistedState](l.env.Store, "vats")
}

func (l *loop) persist(change func(*persistedState)) error {
	before := l.stored
	change(&l.stored)
	if l.stored == before {
		return nil
	}
	return l.table().Put(l.name, l.stored)
}

func forgetLabels(s *persistedState) { s.Labels = "" }

// attach opens the vat for one turn. The marker is read every time, so a disk
// that has gone or been swapped is never worked on.
func (l *loop) attach() (v *vat.Vat, err error) {
	if cfg, era := l.latest(), l.env.Clock.Read().Era; cfg != l.settings.Config || era != l.settings.era {
		before := l.settings.labelsDigest
		l.settings = newSettings(cfg, l.name, era)
		if l.settings.labelsDigest != before {
			l.detach()
		}
	}
	if err := l.openIndex(); err != nil {
		return nil, err
	}
	if l.env.previewOnly {
		v, err = vat.Survey(l.path)
	} else {
		v, err = vat.Open(l.path, l.name)
	}
	if err != nil {
		return nil, err
	}
	err = l.identify(v)
	if err == nil && (l.attached != attachmentOf(v) || l.indexer.Cut()) {
		err = l.begin(v)
	}
	if err != nil {
		v.Close()
		return nil, err
	}
	return v, nil
}

func (l *loop) openIndex() error {
	if ix := l.indexer.Index(); ix != nil && ix.Replaced() {
		return store.ErrReplaced
	} else if ix != nil {
		return nil
	}
	ix, err := l.env.Store.Index(l.name)
	if err != nil {
		return err
	}
	stored, found, err := l.table().Get(l.name)
	if err != nil {
		return err
	} else if found { // if it was lost with a damaged store, what is still known stays
		l.stored = stored
		l.accepted, _, _ = l.acceptedTable().Get(l.name) // without it, only max_age is weighed by class
	}
	l.indexer.Use(ix)
	// The state may have been written again after the index was lost.
	if !found || stored.Labels != "" && ix.Totals().Files() == 0 {
		l.stored.Labels = ""
		return l.table().Put(l.name, l.stored)
	}
	return nil
}

// identify checks that v is the disk that the index describes, and acts on the
// requests that change that.
func (l *loop) identify(v *vat.Vat) error {
	confirm, rebuild := false, false
	for _, r := range l.requests {
		confirm, rebuild = confirm || r.confirm, rebuild || r.rebuild
		r.confirm, r.rebuild = false, false
	}
	swapped := l.stored.Marker != "" && l.stored.Marker != v.ID()
	if swapped && !confirm {
		return fmt.Errorf("%w: %s is marked %q, but is not the disk that had that name here; mount that one, or adopt this one with 'vatctl confirm %s'",
			vat.ErrOtherVat, l.path, l.name, l.name)
	}
	if swapped || rebuild {
		l.detach()
		if err := l.persist(forgetLabels); err != nil {
			return err
		}
		l.indexer.Use(nil)
		if err := errors.Join(l.env.Store.DropIndex(l.name), l.openIndex()); err != nil {
			return err
		}
	}
	if confirm {
		l.gauge.Forgive()
		event.Confirmed.Log(l.env.Log, "vat "+l.name+": an admin has confirmed that it may go on", event.Vat(l.name))
		if err := l.accept(); err != nil {
			return err
		}
	}
	return l.persist(func(s *persistedState) {
		s.Marker = v.ID()
		if confirm {
			s.Latch = gauge.Latch{}
		}
		if slices.ContainsFunc(l.requests, func(r *request) bool { return r.countDirs }) {
			s.ExemptBytes = 0
		}
	})
}

// begin starts on a disk that has just appeared, or on new settings.
func (l *loop) begin(v *vat.Vat) error {
	l.detach()
	l.env.FileSystems.Join(l.ledger, v.FileSystem()) // at once, or its neighbours would delete in its place during the scan
	// Before the scan, or a disk that has no figures would be scanned every second.
	space, err := v.Space()
	if err == nil {
		err = l.loadPins(v)
	}
	if err == nil && !l.env.previewOnly {
		_, err = v.Notes() // without them, other vats' older copies could pass for the objects
	}
	if err == nil && l.stored.Labels != l.settings.labelsDigest {
		// Labels of two kinds are about to mix, and going back to the old settings must not trust them.
		err = errors.Join(l.noteBytesBefore(), l.persist(forgetLabels))
	}
	if err == nil && !l.env.previewOnly {
		_ = v.Sweep() // on a read-only disk the leftovers wait for the next time
		err = l.reclaimer.RecoverIntent(v)
	}
	if err == nil {
		l.indexer.Attach(space, l.stored.Labels != "", !l.env.previewOnly)
		l.attached, l.fileSystem, l.firstScan = attachmentOf(v), v.FileSystem(), l.indexer.LastScan()
	}
	return err
}

func (l *loop) detach() {
	l.indexer.Detach()
	l.leaveCensus()
	l.attached = attachment{}
	for _, r := range l.requests {
		r.lastScan = 0
	}
}
