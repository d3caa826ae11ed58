package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/mounts"
	"github.com/vatd-project/vatd/vat"
)

// vatReport is what was found on one vat, with what the checks across vats need.
type vatReport struct {
	findings
	conf     *config.Vat
	device   string // "" if it could not be opened
	diskSize int64
	marked   time.Time
	dirs     int
	moreDirs bool // the count was cut short
}

const slowRemedy = "see the kernel's log, and check the disk, its cable or its server"

func (e exam) vat(ctx context.Context, conf *config.Vat) vatReport {
	status := api.VatStatus{State: api.StateOK}
	if e.running != nil {
		if i := slices.IndexFunc(e.running.Status.Vats, func(v api.VatStatus) bool { return v.Name == conf.Name }); i >= 0 {
			status = e.running.Status.Vats[i]
		}
	}
	var r vatReport
	if status.State != api.StateStalled {
		var answered bool
		if r, answered = withTimeout(ctx, e.timeout, func() vatReport { return e.lookAt(conf) }); !answered {
			r.add(api.LevelProblem, "mount", conf.Name, "%s has not answered in %v; %s", conf.Path, e.timeout, slowRemedy)
		}
	}
	if status.ExemptBytes > 0 {
		r.add(api.LevelWarning, "vat", conf.Name, "%s of its directories did not fit its capacity when vatd began to count them, and are not counted; "+
			"run 'vatctl confirm %s' to count them, which deletes as much data unless you raise the capacity first", event.Size(status.ExemptBytes), conf.Name)
	}
	// A problem found here is the cause of the state, and says more.
	switch explained := slices.ContainsFunc(r.findings, func(f api.Finding) bool { return f.Level == api.LevelProblem }); {
	case e.running == nil || explained:
	case status.State == api.StateOK:
		r.add(api.LevelOK, "vat", conf.Name, "%s of %s used", event.Size(status.UsedBytes), event.Size(status.CapacityBytes))
	case status.State == api.StateScanning || status.State == api.StateDraining:
		r.add(api.LevelOK, "vat", conf.Name, "%s: %s", status.State, status.Detail)
	default:
		r.add(api.LevelProblem, "vat", conf.Name, "%s: %s", status.State, status.Detail)
	}
	return r
}

func (e exam) lookAt(conf *config.Vat) (r vatReport) {
	name, path := conf.Name, mounts.Resolve(conf.Path)
	if point := e.unmounted(path); point != "" {
		r.add(api.LevelProblem, "mount", name, "/etc/fstab lists %s, but nothing is mounted there; run 'mount %s'", point, point)
	}
	v, err := vat.Open(conf.Path, name)
	if err != nil {
		r.add(api.LevelProblem, "marker", name, "%s", withRemedy(err))
		return r
	}
	defer v.Close()
	if marked, err := v.Marked(); err == nil {
		r.marked = time.Unix(0, marked)
	}
	if pins, err := v.Pins(); err != nil {
		r.add(api.LevelProblem, "marker", name, "%s", withRemedy(err))
	} else {
		pins = slices.DeleteFunc(pins, func(p vat.Pin) bool { return p.Missing != nil && p.Missing.Dormant })
		r.add(api.LevelOK, "marker", name, "%s is marked; holds and reclassifications: %d", conf.Path, len(pins))
	}
	space, err := v.Space()
	if err != nil {
		r.add(api.LevelProblem, "mount", name, "%s", withRemedy(err))
		return r
	}
	r.conf, r.device, r.diskSize = conf, e.mounts.Of(path).Device, space.Used+space.Available
	e.checkMount(&r, path, space)
	if sample := r.walk(v, time.Now().Add(e.timeout/walkShare)); space.Shared {
		r.add(api.LevelWarning, "leases", name, "on a network or FUSE file system there may be no events, and a lease proves nothing: it is scanned every %v, "+
			"and a file counts as finished %v after its last write; set settle in [node] above the longest pause of a writer", e.cfg.Node.PollInterval, e.cfg.Node.Settle)
	} else {
		e.checkLeases(&r, v, sample)
	}
	if export := mounts.WritableExport(path); export != "" {
		r.add(api.LevelWarning, "leases", name, "NFS clients may write to it through the export %q, and a lease does not show them, so a file counts as finished "+
			"only %v after its last write; set settle in [node] above the longest pause of a writer", export, e.cfg.Node.Settle)
	}
	e.checkNameDates(&r, v, time.Now().Add(e.timeout/walkShare))
	return r
}

// unmounted returns the point in fstab that a resolved path should lie on and does not, or "".
func (e exam) unmounted(path string) string {
	for _, point := range e.fstab {
		if mounts.Under(path, point) && point != "/" && len(point) > len(e.mounts.Of(path).Point) {
			return point
		}
	}
	return ""
}

// withRemedy adds a remedy to an error of the system's, which has none.
func withRemedy(err error) string {
	switch {
	case strings.Contains(err.Error(), "; "):
		return err.Error()
	case errors.Is(err, fs.ErrPermission):
		return fmt.Sprintf("%v for uid %d; give vatd's user the right, or if that is not this user run doctor as root", err, os.Geteuid())
	case errors.Is(err, unix.ENOTDIR):
		return err.Error() + "; correct the path in the configuration"
	}
	return err.Error() + "; " + slowRemedy
}

func (e exam) checkMount(r *vatReport, path string, space vat.Space) {
	name, m, before := r.conf.Name, e.mounts.Of(path), len(r.findings)
	if space.ReadOnly {
		r.add(api.LevelProblem, "mount", name, "%s: %s", path, m.WhyReadOnly())
	} else if err := unix.Faccessat2(unix.AT_FDCWD, path+"/.vatd", unix.W_OK, unix.AT_EACCESS); errors.Is(err, unix.EACCES) {
		r.add(api.LevelProblem, "mount", name, "%s", withRemedy(&fs.PathError{Op: "write", Path: path + "/.vatd", Err: err}))
	}
	if r.conf.Capacity == 0 && m.Device != "" && m.Device == e.mounts.Of("/").Device {
		r.add(api.LevelWarning, "mount", name, "it is on the system's own file system, and will fill that; mount its disk, or give it a capacity")
	}
	if r.conf.Capacity > r.diskSize {
		r.add(api.LevelWarning, "mount", name, "its capacity, %s, is more than the %s of its file system; lower it, or leave it out", event.Size(r.conf.Capacity), event.Size(r.diskSize))
	}
	if headroom := r.conf.Headroom.Bytes; headroom >= r.diskSize {
		r.add(api.LevelProblem, "mount", name, "its headroom, %s, takes all of its file system; make it smaller", event.Size(headroom))
	}
	if i := slices.IndexFunc(e.mounts, func(in mounts.Mount) bool {
		return mounts.Under(in.Point, path) && in.Point != path && !mounts.Under(in.Point, path+"/.vatd")
	}); i >= 0 {
		r.add(api.LevelWarning, "mount", name, "%q is another mount, whose files are neither counted nor deleted; mount it elsewhere, as a vat of its own", e.mounts[i].Point)
	}
	if len(r.findings) == before {
		r.add(api.LevelOK, "mount", name, "%s on %s, with %s of %s free", m.Kind, m.Source, event.Size(space.Available), event.Size(r.diskSize))
	}
}

// maxSample bounds the files on which a lease is tried.
const maxSample = 64

// walk counts directories until the deadline, and returns a file from each of the first.
func (r *vatReport) walk(v *vat.Vat, deadline time.Time) (sample []string) {
	listed := 0
	r.dirs = 1                     // the root
	for dir, l := range v.Walk() { // a running daemon reports what it cannot read
		listed++
		r.dirs += len(l.Dirs)
		if l.Files.Peek() != nil && len(sample) < maxSample {
			sample = append(sample, vat.Join(dir, string(l.Files.Peek())))
		}
		if time.Now().After(deadline) {
			break
		}
	}
	r.moreDirs = listed < r.dirs
	return sample
}

func (e exam) checkLeases(r *vatReport, v *vat.Vat, sample []string) {
	for _, path := range sample {
		info, err := v.Stat(path)
		if err == nil {
			_, err = v.Removable(vat.Victim{Path: path, Inode: info.Inode, Modified: info.Modified})
		}
		if errors.Is(err, vat.ErrRecent) { // which it says only if it got no lease
			r.add(api.LevelWarning, "leases", r.conf.Name, "uid %d gets no lease on %q, so a file counts as finished %v after its last write, even if it is still open; "+
				"give vatd CAP_LEASE, as its unit does, and check that the sysctl fs.leases-enable is 1", os.Geteuid(), path, e.cfg.Node.Settle)
			return
		}
	}
	if len(sample) == 0 {
		r.add(api.LevelOK, "leases", r.conf.Name, "there is no file yet to try one on")
	} else {
		r.add(api.LevelOK, "leases", r.conf.Name, "they show which files are open for writing")
	}
}

// sharing finds the vats that draw on one file system's space.
func sharing(vats []vatReport) (out findings) {
	for i, first := range vats {
		same := func(v vatReport) bool { return v.device == first.device }
		if first.device == "" || slices.IndexFunc(vats, same) < i {
			continue
		}
		var names []string
		sum, unbounded := 0.0, false
		for _, v := range vats {
			if same(v) {
				names, sum, unbounded = append(names, v.conf.Name), sum+float64(v.conf.Capacity), unbounded || v.conf.Capacity == 0
			}
		}
		switch list := strings.Join(names, ", "); {
		case len(names) == 1:
		case unbounded:
			out.add(api.LevelWarning, "sharing", "", "vats %s share a file system, and will crowd each other out; give each a capacity", list)
		case sum > float64(first.diskSize):
			out.add(api.LevelWarning, "sharing", "", "vats %s share a file system of %s, which is less than their capacities together; lower them", list, event.Size(first.diskSize))
		default:
			out.add(api.LevelOK, "sharing", "", "vats %s share a file system, which has room for their capacities", list)
		}
	}
	if out == nil {
		out.add(api.LevelOK, "sharing", "", "no two of the vats that could be opened share a file system")
	}
	return out
}
