package daemon

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/disktest"
	"github.com/vatd-project/vatd/daemon/internal/event"
)

var faultOneVat = faultVat("a", faultTenFiles) + faultClasses

func TestFullStateDiskDoesNotKeepSpaceFromBeingFreed(t *testing.T) {
	for _, when := range []string{"first-start", "restart", "running"} {
		t.Run(when, func(t *testing.T) {
			disktest.AsUser(t, func() {
				b := newBench(t, faultOneVat).mark()
				disktest.Tmpfs(t, b.path("state"), "size=8m")
				if when != "first-start" {
					b.start()
				}
				if when == "restart" {
					b.stop()
				}
				disktest.Fill(t, b.path("state/other"))
				b.allocate(t, "a/gold", 2, 100*kib)
				for i := range 600 { // more than the state file has spare pages for
					b.write(fmt.Sprintf("a/logs/%x", rand.New(rand.NewPCG(1, uint64(i))).Uint64())+strings.Repeat("x", 100), 4*kib, day)
				}
				if when != "running" {
					b.start()
				}
				b.reclaim()
				displaced := int((b.vat("a").DirectoryBytes + 4*kib - 1) / (4 * kib)) // by the long names in their directory
				b.wantCount("a", 202-displaced)
				b.awaitAlert(event.StoreUnwritable, "", "no space left")
				b.holdPath("gold/000")

				must(t, os.Remove(b.path("state/other")))
				b.awaitNoAlert(event.StoreUnwritable, "")
				b.restart()
				if d, err := b.Decisions(b.ctx, api.DecisionsRequest{Limit: 1000}); err != nil || len(d.Decisions) != 400+displaced {
					t.Errorf("%d deletions are in the log (%v)", len(d.Decisions), err)
				}
			})
		})
	}
}

func TestStateOnItsOwnFullVat(t *testing.T) {
	disktest.AsUser(t, func() {
		b := newBench(t, faultVat("a", `headroom = "4MiB"`)+faultClasses)
		disktest.Tmpfs(t, b.path("a"), "size=16m")
		b.mark().allocate(t, "a/logs", 30, 512*kib)
		must(t, errors.Join(os.Mkdir(b.path("a/.vatd/state"), 0o755), os.Symlink("a/.vatd/state", b.path("state"))))
		disktest.Fill(t, b.path("a/logs/newest"))
		b.start()
		eventually(t, "the state is on disk, and the headroom free", func() bool {
			return b.node.store.Trouble().Unwritable == nil && disktest.Available(t, b.path("a")) >= 4*mib
		})
		if left := len(b.files("a/logs")); left < 20 {
			t.Errorf("only %d files are left", left)
		}
	})
}

func TestDamagedIndexIsRebuiltWithItsHolds(t *testing.T) {
	t.Parallel()
	damages := map[string]func(db []byte) []byte{
		"empty":     func([]byte) []byte { return nil },
		"cut short": func(db []byte) []byte { return db[:3*4096] },
		"other":     func([]byte) []byte { return bytes.Repeat([]byte("not a database\n"), 4096) },
		"zeroed":    func(db []byte) []byte { clear(db[2*4096:]); return db },
		"renamed":   func(db []byte) []byte { return bytes.ReplaceAll(db, []byte("zzz"), []byte("zzy")) },
	}
	for name, damage := range damages {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, faultOneVat).mark()
			b.fill("a/gold", 6) // which a scan meets first
			b.fill("a/logs/zzz", 4)
			b.start().holdPath("logs/zzz/0")
			b.stop()
			db, err := os.ReadFile(b.path("state/vatd.db"))
			must(t, errors.Join(err, os.WriteFile(b.path("state/vatd.db"), damage(db), 0o600)))
			b.write("a/gold/new", 200*kib, 0)
			b.start().reclaim()
			b.wantFiles("a/logs/zzz", "0", "3")
			b.wantCount("a/gold", 7)
			if name != "empty" {
				eventually(t, "the damage is logged", func() bool { return strings.Contains(b.logged(), event.StoreDamaged.Name) })
				if !b.exists("state/vatd.db.damaged") {
					t.Error("the damaged file was not kept")
				}
			}
		})
	}
}

func TestIndexDamagedUnderAnIdleNodeIsRebuilt(t *testing.T) {
	t.Parallel()
	b := newBench(t, faultTwoVats).mark()
	b.fill("a/logs", 4)
	b.fill("b/gold", 3)
	b.start()
	must(t, os.Truncate(b.path("state/vatd.db"), 2*4096))
	_, _ = b.Decisions(b.ctx, api.DecisionsRequest{}) // whoever reads first meets the damage
	eventually(t, "every file is listed again", func() bool {
		for page, err := range b.List(b.ctx, api.ListRequest{}) {
			return err == nil && len(page.Objects) == 7
		}
		return false
	})
	b.wantCount("a", 4)
}

func TestNothingGoesByValueUntilTheWholeVatIsKnown(t *testing.T) {
	disktest.AsUser(t, func() {
		// More files than one commit takes, with the cheap ones last and the disk short from the start.
		const gold = 40_000
		b := newBench(t, faultVat("a", `headroom = "200KiB"`)+faultClasses)
		disktest.Tmpfs(t, b.path("a"), "size=1104k,nr_inodes=0")
		b.mark().fill("a/logs", 10)
		b.write("a/gold/0", 0, 0)
		for i := 1; i < gold; i++ {
			must(t, unix.Mknod(b.path(fmt.Sprint("a/gold/", i)), 0o644, 0))
		}
		b.start().reclaim()
		if s := b.vat("a"); s.DeletedFiles != 1 || s.Files != gold+9 || b.exists("a/logs/0") {
			t.Errorf("it stands as %+v", s)
		}
		b.stop()
	})
}

func TestSecondNodeOnOneStateIsRefused(t *testing.T) {
	t.Parallel()
	b := startBench(t, faultOneVat)
	cfg, err := b.load()
	must(t, err)
	if _, err := Start(Options{Config: cfg}); err == nil || !strings.Contains(err.Error(), "another vatd is using it") {
		t.Fatalf("it started with %v", err)
	}
	b.wantOnlyWritesTo("a")
}

func TestDamagedHoldsCloseTheVat(t *testing.T) {
	t.Parallel()
	b := newBench(t, faultOneVat).mark()
	b.fill("a/logs", 10)
	b.start().holdPath("logs/0")
	b.stop()
	pins, err := os.ReadFile(b.path("a/.vatd/pins"))
	must(t, errors.Join(err, os.Truncate(b.path("a/.vatd/pins"), 40)))
	b.write("a/logs/new", 100*kib, 0)
	b.start().awaitAlert(event.VatClosed, "a", "pins is damaged")
	b.wantCount("a", 11)
	must(t, os.WriteFile(b.path("a/.vatd/pins"), pins, 0o644))
	b.awaitState("a", api.StateOK)
	if b.reclaim(); !b.exists("a/logs/0") || b.exists("a/logs/1") {
		t.Errorf("the files are %q", b.files("a"))
	}
}

const faultYear = 365 * day

func TestJumpOfTheDateExpiresNothing(t *testing.T) {
	for name, jump := range map[string]time.Duration{"ahead": faultYear, "back": -faultYear} {
		for _, when := range []string{"running", "stopped"} {
			t.Run(name+"-while-"+when, func(t *testing.T) {
				t.Parallel()
				b := newBench(t, faultOneVat+`max_age = "30d"`).mark()
				b.fill("a/logs", 3)
				b.write("a/logs/held", kib, 0)
				_, err := b.start().Hold(b.ctx, api.HoldRequest{Path: "logs/held", For: 3600})
				must(t, err)
				if when == "stopped" {
					b.stop()
				}
				if b.skew.Store(int64(jump)); when == "stopped" {
					b.start()
				}
				b.awaitAlert(event.ClockStepped, "", "365 days")
				b.write("a/logs/new", kib, -jump) // stamped by the wrong date
				b.write("a/logs/old", kib, 31*day)
				for _, skew := range []time.Duration{jump, jump, 0} {
					b.skew.Store(int64(skew))
					b.reclaim()
					b.wantFiles("a/logs", "0", "1", "2", "held", "new")
					e, err := b.Explain(b.ctx, api.PathRequest{Path: "logs/new"})
					if err != nil || e.Age > 600 || b.vat("a").HeldBytes == 0 {
						t.Fatalf("the new file is %+v (%v), and the vat %+v", e, err, b.vat("a"))
					}
					b.restart()
				}
				b.awaitNoAlert(event.ClockStepped, "")
			})
		}
	}
}

func TestConfirmedDateAgesTheFiles(t *testing.T) {
	t.Parallel()
	b := newBench(t, faultOneVat+`max_age = "30d"`).mark()
	b.fill("a/logs", 3)
	b.fill("a/gold", 2)
	b.start().skew.Store(int64(faultYear))
	must(t, b.Confirm(b.ctx, api.ConfirmRequest{Clock: true}))
	b.reclaim()
	b.wantFiles("a", "gold/0", "gold/1")
	b.awaitNoAlert(event.ClockStepped, "")
}

func TestMisdatedFilesAgeFromTheirArrival(t *testing.T) {
	t.Parallel()
	b := newBench(t, faultOneVat+`max_age = "1h"`).mark()
	for name, when := range map[string]time.Time{"1970": time.Unix(0, 0), "1901": time.Unix(-1<<31, 0), "next-year": time.Now().Add(faultYear), "2261": time.Unix(9.2e9, 0)} {
		b.write("a/logs/"+name, kib, 0)
		b.date("a/logs/"+name, when)
	}
	b.start().skew.Store(int64(40 * time.Minute))
	b.restart()
	b.reclaim()
	if b.wantCount("a", 4); !strings.Contains(b.logged(), "event="+event.Misdated.Name) {
		t.Error("the dates were not logged")
	}
	b.skew.Store(int64(80 * time.Minute))
	b.reclaim()
	b.wantCount("a", 0)
}

func TestBadReloadLeavesTheOldConfiguration(t *testing.T) {
	t.Parallel()
	b := startBench(t, faultOneVat)
	if err := b.reload("capacity", "capactiy"); err == nil || !strings.Contains(err.Error(), "capactiy") {
		t.Fatalf("it reloaded with %v", err)
	}
	b.awaitAlert(event.ReloadFailed, "", "the old one stays")
	b.fill("a/logs", 12)
	b.reclaim()
	b.wantCount("a", 10)
	must(t, b.reload("capactiy", "capacity"))
	b.awaitNoAlert(event.ReloadFailed, "")
}

func TestDroppedClassBecomesUnmanaged(t *testing.T) {
	t.Parallel()
	b := newBench(t, faultOneVat).mark()
	b.fill("a/logs", 4)
	b.fill("a/gold", 4)
	must(t, b.start().reload(`"logs"`, `"lgos"`))
	b.free(400 * kib)
	b.wantFiles("a", "gold/2", "gold/3", "logs/0", "logs/1", "logs/2", "logs/3")
	if s := b.vat("a"); s.UnmanagedFiles != 4 {
		t.Errorf("it stands as %+v", s)
	}
	must(t, b.reload(`"lgos"`, `"logs"`))
	b.free(700 * kib)
	b.wantFiles("a", "gold/2", "gold/3", "logs/3")
}

func TestDrasticChangeWaitsForAYes(t *testing.T) {
	t.Parallel()
	changes := map[string]struct {
		from, to string
		left     int
	}{
		"capacity": {`"200MiB"`, `"200KiB"`, 1},
		"headroom": {`"0%"`, `"204400KiB"`, 4},
		"max_age":  {`"90d"`, `"90m"`, 0},
	}
	for name, change := range changes {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, faultVat("a", `capacity = "200MiB"`, `headroom = "0%"`)+faultClasses+`max_age = "90d"`).mark()
			b.allocate(t, "a/logs", 10, 100*kib)
			if name == "capacity" {
				b.write("a/logs/009", 150*kib, day)
			}
			b.start()
			wait := func() {
				b.awaitAlert(event.NeedsConfirm, "a", "vatctl confirm a")
				b.reclaim()
				b.wantCount("a", 10)
			}
			must(t, b.reload(change.from, change.to))
			wait()
			must(t, b.reload(change.to, change.from))
			b.awaitState("a", api.StateOK)

			b.stop()
			b.text = strings.Replace(b.text, change.from, change.to, 1)
			b.start()
			wait()
			if r, err := b.Reclaim(b.ctx, api.ReclaimRequest{DryRun: true}); err != nil || int(r.Files) != 10-change.left {
				t.Errorf("the preview is %+v, %v", r, err)
			}
			must(t, b.Confirm(b.ctx, api.ConfirmRequest{Vat: "a"}))
			b.reclaim()
			b.wantCount("a", change.left)
		})
	}
}
