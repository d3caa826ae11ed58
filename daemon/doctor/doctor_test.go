package doctor

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/disktest"
	"github.com/vatd-project/vatd/daemon/internal/mounts"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

type patient struct {
	t       *testing.T
	dir     string
	cfg     *config.Config
	running *Daemon
	timeout time.Duration
}

// newPatient configures a vat at dir/NAME for each "NAME KEYS".
func newPatient(t *testing.T, vats ...string) *patient {
	p := &patient{t: t, dir: t.TempDir(), timeout: time.Minute}
	text := fmt.Sprintf("[node]\nname = \"n\"\nstate_dir = \"%s/state\"\n[[class]]\nname = \"c\"\ncurve = { shape = \"constant\", initial = 1 }\n", p.dir)
	for _, v := range vats {
		name, keys, _ := strings.Cut(v, " ")
		text += fmt.Sprintf("[[vat]]\nname = %q\npath = \"%s/%s\"\n%s\n", name, p.dir, name, keys)
	}
	var err error
	p.cfg, err = config.Parse("vatd.toml", []byte(text))
	p.must(err)
	return p
}

func (p *patient) must(errs ...error) {
	p.t.Helper()
	if err := errors.Join(errs...); err != nil {
		p.t.Fatal(err)
	}
}

func (p *patient) mark(dir, name string) {
	p.must(os.MkdirAll(p.dir+"/"+dir+"/c", 0o755))
	_, err := vat.Mark(p.dir+"/"+dir, name)
	p.must(err)
}

// want checks that the findings that are not ok are exactly those given, each
// as "LEVEL CHECK VAT: a part of its text", and that each has a remedy.
func (p *patient) want(want ...string) {
	p.t.Helper()
	e := exam{cfg: p.cfg, running: p.running, timeout: p.timeout, mounts: mounts.Read(), fstab: mounts.ReadFstab(p.dir + "/fstab")}
	for _, f := range e.run(p.t.Context()).Findings {
		i := slices.IndexFunc(want, func(w string) bool {
			head, part, _ := strings.Cut(w, ": ")
			return head == strings.TrimSpace(fmt.Sprint(f.Level, " ", f.Check, " ", f.Vat)) && strings.Contains(f.Message+"; "+f.Remedy, part)
		})
		if i >= 0 && f.Remedy != "" {
			want = slices.Delete(want, i, i+1)
		} else if f.Level != api.LevelOK && !strings.Contains(f.Message, "is in memory") { // as the temporary directory may be
			p.t.Errorf("it found %+v", f)
		}
	}
	if len(want) > 0 {
		p.t.Errorf("it did not find %q", want)
	}
}

const small = `capacity = "1MiB"`

func TestMarkers(t *testing.T) {
	p := newPatient(t, "sound "+small, "absent", "bare", "other", "torn", "pins "+small)
	for dir, name := range map[string]string{"sound": "sound", "other": "sound", "torn": "torn", "pins": "pins"} {
		p.mark(dir, name)
	}
	p.must(os.Mkdir(p.dir+"/bare", 0o755), os.Truncate(p.dir+"/torn/.vatd/marker", 9), os.WriteFile(p.dir+"/pins/.vatd/pins", []byte(`{"format": 2}`), 0o644),
		os.WriteFile(p.dir+"/fstab", []byte("# x "+p.dir+"/absent\n/dev/a / ext4 defaults\nUUID=1 "+p.dir+"/bare/ xfs nofail 0 0\n/dev/b none swap\n"), 0o644))
	p.want("problem marker absent: does not exist", "problem marker bare: vatd init", "problem mount bare: run 'mount "+p.dir+"/bare'",
		`problem marker other: marked as vat "sound"`, "problem marker torn: damaged", "problem marker pins: upgrade vatd")
}

func TestMountsAndSharing(t *testing.T) {
	disktest.AsUser(t, func() {
		p := newPatient(t, "ro", `large capacity = "1GiB"`, "nest", "x", "y "+small, `v capacity = "3MiB"`, `w capacity = "3MiB"`)
		for _, dir := range []string{"ro", "large", "nest", "nest/c/a b", "xy", "vw"} {
			disktest.Tmpfs(t, p.dir+"/"+dir, "size=4m")
		}
		for _, dir := range []string{"xy/x", "xy/y", "vw/v", "vw/w"} {
			p.must(os.Mkdir(p.dir+"/"+dir, 0o755), os.Symlink(dir, p.dir+"/"+dir[3:]))
		}
		for _, v := range p.cfg.Vats {
			p.mark(v.Name, v.Name)
		}
		disktest.Remount(t, p.dir+"/ro", unix.MS_RDONLY, "")
		p.want("problem mount ro: read-only", "warning mount large: more than the 4.0 MiB", `warning mount nest: /c/a b" is another mount`,
			"warning sharing: x, y share a file system, and will crowd", "warning sharing: v, w share a file system of 4.0 MiB")
	})
}

func TestInotifyLimits(t *testing.T) {
	disktest.AsUser(t, func() {
		p := newPatient(t, "a "+small)
		p.mark("a", "a")
		p.must(os.MkdirAll(p.dir+"/a/c/1/2/3", 0o755))
		p.want()
		disktest.LimitInotify(t, "watches", 4)
		disktest.LimitInotify(t, "instances", 1)
		p.want("warning inotify: 4 watches is tight for 5 directories", "warning inotify: max_user_instances=1024")
	})
}

func TestLeasesNeedTheCapability(t *testing.T) {
	disktest.AsRoot(t, nil, func() {
		p := newPatient(t, "a "+small)
		p.mark("a", "a")
		p.must(os.WriteFile(p.dir+"/a/c/x", nil, 0o644), os.Chown(p.dir+"/a/c/x", 1234, 1234))
		p.want()

		runtime.LockOSThread() // capabilities belong to a thread, and this one ends with the test
		header, caps := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
		p.must(unix.Capget(&header, &caps[0]))
		caps[0].Effective &^= 1 << unix.CAP_LEASE
		p.must(unix.Capset(&header, &caps[0]))
		found := exam{cfg: p.cfg, timeout: time.Minute}.lookAt(&p.cfg.Vats[0]).findings
		if last := found[len(found)-1]; last.Level != api.LevelWarning || !strings.Contains(last.Remedy, "CAP_LEASE") {
			t.Errorf("it found %+v", found)
		}
	})
}

func TestFuseAndItsHanging(t *testing.T) {
	disktest.AsRoot(t, []string{"mergerfs"}, func() {
		p := newPatient(t, "a", "b "+small)
		server := disktest.Fuse(t, p.dir+"/behind", p.dir+"/a")
		p.mark("a", "a")
		p.mark("b", "b")
		p.want("warning leases a: set settle")
		p.must(server.Signal(syscall.SIGSTOP), unix.Waitid(unix.P_PID, server.Pid, &unix.Siginfo{}, unix.WSTOPPED, nil))
		p.timeout = 2 * time.Second
		p.want("problem mount a: has not answered")
	})
}

func TestStateIsCheckedAndLeftAsItIs(t *testing.T) {
	p := newPatient(t, "a "+small)
	p.mark("a", "a")
	s, err := store.Open(p.dir + "/state")
	p.must(err)
	p.must(store.NewTable[string](s, "t").Put("key", "a record"))
	p.want("problem state: a vatd that does not answer")
	p.must(s.Close())
	p.want()

	file := p.dir + "/state/" + stateFile
	sound, err := os.ReadFile(file)
	p.must(err)
	for want, contents := range map[string][]byte{
		"warning index: it is damaged":          sound[:9000],
		"warning index: rebuilds":               bytes.ReplaceAll(sound, []byte("a record"), []byte("a recorD")),
		"problem index: " + file + ": its form": bytes.ReplaceAll(sound, []byte("format2"), []byte("format9")),
	} {
		p.must(os.WriteFile(file, contents, 0o600))
		p.want(want)
		if after, err := os.ReadFile(file); err != nil || !bytes.Equal(after, contents) {
			t.Errorf("the file has changed (%v)", err)
		}
	}
	p.must(os.Rename(file, file+".damaged"), os.WriteFile(file, sound, 0o600), os.Chtimes(file, time.Time{}, time.Now().AddDate(1, 0, 0)))
	p.want("warning index: then remove", "warning clock: is before that of vatd's own files")
}

func TestStateDiskFullOrReadOnly(t *testing.T) {
	disktest.AsUser(t, func() {
		p := newPatient(t, "a "+small)
		p.mark("a", "a")
		disktest.Tmpfs(t, p.dir+"/state", "size=1m")
		p.want("warning state: only 1.0 MiB free")
		disktest.Remount(t, p.dir+"/state", unix.MS_RDONLY, "")
		p.want("problem state: read-only")
	})
}

func TestRunningNodeAddsWhatOnlyItKnows(t *testing.T) {
	p := newPatient(t, "a "+small, "b "+small)
	p.mark("a", "a")
	p.running = &Daemon{CheckIndex: func() ([]string, error) { return []string{"keys are out of order"}, nil }, Status: api.Status{
		Vats: []api.VatStatus{{Name: "a", State: api.StateFull, Detail: "short; release holds"}, {Name: "b", State: api.StateStalled, Detail: "silent; see the log"}},
		Alerts: []api.Alert{{Event: "vat-full", Vat: "a", Message: "short; release holds"}, {Event: "clock-stepped", Message: "jumped; confirm"},
			{Event: "reload-failed", Message: "a typo; mend it"}, {Event: "files-skipped", Vat: "a", Message: "immutable; mend them"}}}}
	p.want("problem vat a: full: short", "problem vat b: stalled", "problem clock: jumped", "problem daemon: a typo", "warning vat a: immutable", "problem index: rescan --rebuild")
}
