package keeper

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// facts is what the store keeps about a vat beside its files.
type facts struct {
	// Marker identifies the disk that the index describes.
	Marker string `json:"marker"`
	// Labels is the rules.labels under which a scan has seen the whole vat.
	Labels string `json:"labels"`
	// Terms is the rules.terms under which deleting was last allowed.
	Terms string `json:"terms"`
	// NotFreeing survives restarts, or each would delete another round in vain.
	NotFreeing bool `json:"not_freeing,omitempty"`
	// ResumeAt is the free space at which NotFreeing ends: half of what was deleted in vain is back.
	ResumeAt int64 `json:"resume_at,omitempty"`
	// Grain is the size of the largest file lately deleted for room, to a power
	// of two. A vat with less room than that is still full.
	Grain int64 `json:"grain,omitempty"`
}

// rules is the configuration in force, with digests of two parts of it.
type rules struct {
	*config.Config
	vat *config.Vat
	era int
	// labels covers what decides a file's class and date; terms, how much is deleted.
	labels, terms string
}

func newRules(cfg *config.Config, name string, era int) rules {
	r := rules{Config: cfg, vat: cfg.Vat(name), era: era}
	labels, terms := sha256.New(), sha256.New()
	fmt.Fprint(labels, era)
	fmt.Fprint(terms, r.vat.Capacity, r.vat.Headroom)
	for _, c := range cfg.Classes {
		fmt.Fprintf(labels, "%q%q", c.Name, c.Match)
		fmt.Fprintf(terms, "%q%q %d %d", c.Name, c.Match, c.MinAge, c.MaxAge)
	}
	r.labels, r.terms = fmt.Sprintf("%x", labels.Sum(nil)[:12]), fmt.Sprintf("%x", terms.Sum(nil)[:12])
	return r
}

// attachment tells one mounting of a disk from the next. It is zero while detached.
type attachment struct {
	id            string
	device, inode uint64
}

func attachmentOf(v *vat.Vat) attachment { return attachment{v.ID(), v.Device(), v.Inode()} }

// smallVat is the number of files up to which a vat is scanned before anything
// is deleted from it after a restart. A larger one goes on from its index while
// the scan catches up; each file is checked again before it goes either way.
const smallVat = 20_000

func (k *Keeper) factsTable() store.Table[facts] { return store.NewTable[facts](k.env.Store, "vats") }

func (k *Keeper) setFacts(change func(*facts)) error {
	next := k.facts
	if change(&next); next == k.facts {
		return nil
	}
	k.facts = next
	return k.factsTable().Put(k.name, next)
}

// known reports whether every file is indexed under the rules in force.
func (k *Keeper) known() bool { return k.facts.Labels == k.rules.labels && !k.scans.blocking() }

// attach opens the vat for one turn. The marker is read every time, so a disk
// that has gone or been swapped is never worked on.
func (k *Keeper) attach() (v *vat.Vat, err error) {
	if cfg, era := k.config.Load(), k.env.Clock.Read().Era; cfg != k.rules.Config || era != k.rules.era {
		before := k.rules.labels
		if k.rules = newRules(cfg, k.name, era); k.rules.labels != before {
			k.detach()
		}
	}
	if err := k.openIndex(); err != nil {
		return nil, err
	}
	if k.passive {
		v, err = vat.Survey(k.path)
	} else {
		v, err = vat.Open(k.path, k.name)
	}
	if err != nil {
		return nil, err
	}
	if err = k.identify(v); err == nil && (k.attached != attachmentOf(v) || k.watcher != nil && k.watcher.Cut()) {
		err = k.begin(v)
	}
	if err != nil {
		v.Close()
		return nil, err
	}
	return v, nil
}

func (k *Keeper) openIndex() error {
	if ix := k.index.Load(); ix != nil && ix.Replaced() {
		return store.ErrReplaced
	} else if ix != nil {
		return nil
	}
	ix, err := k.env.Store.Index(k.name)
	if err != nil {
		return err
	}
	stored, found, err := k.factsTable().Get(k.name)
	if err != nil {
		return err
	}
	if !found { // new, or lost with a damaged store: keep what is still known
		stored = k.facts
	}
	// The facts may have been written again after the index was lost.
	if !found || stored.Labels != "" && ix.Totals().Files() == 0 {
		stored.Labels = ""
		err = k.factsTable().Put(k.name, stored)
	}
	k.facts = stored
	k.index.Store(ix)
	return err
}

// identify checks that v is the disk that the index describes, and acts on the
// requests that change that.
func (k *Keeper) identify(v *vat.Vat) error {
	confirm, rebuild := false, false
	for _, r := range k.requests {
		confirm, rebuild = confirm || r.confirm, rebuild || r.rebuild
		r.confirm, r.rebuild = false, false
	}
	swapped := k.facts.Marker != "" && k.facts.Marker != v.ID()
	if swapped && !confirm {
		return fmt.Errorf("%w: %s is marked %q, but is not the disk that had that name here; mount that one, or adopt this one with 'vatctl confirm %s'",
			vat.ErrOtherVat, k.path, k.name, k.name)
	}
	if swapped || rebuild {
		k.detach()
		if err := k.setFacts(func(f *facts) { f.Labels = "" }); err != nil {
			return err
		}
		k.index.Store(nil)
		if err := errors.Join(k.env.Store.DropIndex(k.name), k.openIndex()); err != nil {
			return err
		}
	}
	if confirm {
		k.lag = lag{}
		event.Confirmed.Log(k.env.Log, "vat "+k.name+": an admin has confirmed that it may go on", event.Vat(k.name))
	}
	return k.setFacts(func(f *facts) {
		if f.Marker = v.ID(); confirm {
			f.Terms, f.NotFreeing, f.ResumeAt = k.rules.terms, false, 0
		}
	})
}

// begin starts on a disk that has just appeared, or on new rules.
func (k *Keeper) begin(v *vat.Vat) error {
	k.detach()
	// Before the scan, or a disk that has no figures would be scanned every second.
	if _, err := v.Space(); err != nil {
		return err
	} else if err := k.pins.load(v); err != nil {
		return err
	}
	if k.facts.Labels != k.rules.labels {
		// Labels of two kinds are about to mix, and going back to the old rules must not trust them.
		if err := k.setFacts(func(f *facts) { f.Labels = "" }); err != nil {
			return err
		}
	}
	if !k.passive {
		_ = v.Sweep() // on a read-only disk the leftovers wait for the next time
		if err := k.recoverIntent(v); err != nil {
			return err
		}
		k.watcher = vat.Watch(k.path, func() { signal(k.events) })
		k.watcher.Add("")
		k.meter.Attach()
	}
	first := k.scans.add("", false)
	first.blocking = k.index.Load().Totals().Files() <= smallVat
	first.deferred = !first.blocking
	k.attached = attachmentOf(v)
	return nil
}

func (k *Keeper) detach() {
	if k.watcher != nil {
		k.watcher.Close()
		k.meter.Detach()
	}
	k.watcher, k.attached, k.scans.pending = nil, attachment{}, nil
	clear(k.heads)
	k.ledger.forgetDirs("")
	for _, r := range k.requests {
		r.lastScan = 0
	}
}

// recoverIntent logs the deletions that a crash kept out of the log.
func (k *Keeper) recoverIntent(v *vat.Vat) error {
	intended, err := k.index.Load().Intended()
	if err != nil || intended == nil {
		return err
	}
	u := store.Update{Log: []store.Decision{}}
	for _, d := range intended {
		if _, err := v.Stat(d.Path); errors.Is(err, fs.ErrNotExist) {
			u.Log = append(u.Log, d)
			u.Changes = append(u.Changes, gone(d.Path))
		}
	}
	return k.apply(u)
}
