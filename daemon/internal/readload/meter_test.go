package readload

import (
	"io"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

const mib = 1 << 20

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func run(t *testing.T, name string, args ...string) {
	t.Helper()
	if out, err := exec.Command(name, args...).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v: %s", name, err, out)
	}
}

func write(t *testing.T, path string, text []byte) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(t, os.WriteFile(path, text, 0o644))
}

// fixture meters one vat whose classes are its top directories. Its samples are
// a second apart, whatever the clock says.
type fixture struct {
	*Vat
	t    *testing.T
	now  time.Time
	read map[string]float64
}

func byDirectory(path string) Kind { return Kind{Class: filepath.Dir(path)} }

func newFixture(t *testing.T, k kernel, root string) *fixture {
	f := &fixture{t: t, now: time.Now(), read: map[string]float64{}}
	f.Vat = newMeter(k, f.now, func(class string, bytes float64) { f.read[class] += bytes }).Add(root, byDirectory)
	t.Cleanup(f.Close)
	f.Attach()
	for class, size := range map[string]int{"hot": 16 * mib, "warm": 4 * mib, "mark": 1} {
		write(t, root+"/"+class+"/f", make([]byte, size))
		f.Watch(class)
	}
	return f
}

// sample waits for all events so far, which come in order, and samples.
func (f *fixture) sample() {
	f.t.Helper()
	_, err := os.ReadFile(f.root + "/mark/f")
	must(f.t, err)
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(5 * time.Millisecond) {
		f.events.mu.Lock()
		_, seen := f.events.guesses[Kind{Class: "mark"}]
		f.events.mu.Unlock()
		if seen {
			break
		} else if time.Now().After(deadline) {
			f.t.Fatal("no event came")
		}
	}
	f.now = f.now.Add(time.Second)
	f.meter.Sample(f.now)
}

func (f *fixture) want(class string, bytes, slack float64) {
	f.t.Helper()
	if math.Abs(f.read[class]-bytes) > slack {
		f.t.Errorf("class %s: %.0f bytes read, want %.0f", class, f.read[class], bytes)
	}
}

func TestEventsAloneTellClassesApart(t *testing.T) {
	f := newFixture(t, kernel(t.TempDir()), t.TempDir())
	run(t, "cmp", f.root+"/hot/f", "/dev/zero", "--bytes=16M")
	// What the keeper does: list directories, and open a file without reading it.
	_, err := os.ReadDir(f.root + "/warm")
	must(t, err)
	victim, err := os.Open(f.root + "/warm/f")
	must(t, err)
	must(t, victim.Close())
	f.sample()
	f.want("hot", 16*mib, 8*mib) // a slow reader is also seen while the file is open
	f.want("warm", 0, 0)
	if load := f.Load(); load.Source != "inotify+api" || load.Read < 4*mib || load.Classes["hot"].Outside.Bytes < mib {
		t.Errorf("%+v", load)
	}
	for range 100 {
		f.now = f.now.Add(time.Second)
		f.meter.Sample(f.now)
	}
	if load := f.Load(); load.Read > 1 {
		t.Errorf("the load does not fade: %+v", load)
	}
}

func TestExactCountsAreNotCountedAgain(t *testing.T) {
	f := newFixture(t, kernel(t.TempDir()), t.TempDir())
	done := f.Own("hot/f")
	defer done()
	f.Passed(Kind{Class: "hot"}, Flow{1, 1000}, false, false)
	f.Reported("warm", Flow{1, 77})
	run(t, "cksum", f.root+"/hot/f", f.root+"/warm/f")
	f.sample()
	f.want("hot", 1000, 0)
	f.want("warm", 77, 0)
}

func TestWatchesFollowRenamesAndKeepToTheirShare(t *testing.T) {
	k := t.TempDir()
	write(t, k+"/proc/sys/fs/inotify/max_user_watches", []byte("12\n"))
	f := newFixture(t, kernel(k), t.TempDir())
	must(t, os.Rename(f.root+"/warm", f.root+"/cold"))
	f.Watch("cold")
	run(t, "cksum", f.root+"/cold/f")
	if f.sample(); f.read["cold"] < 4*mib || f.Load().Source != "inotify+api" {
		t.Errorf("%v, %+v", f.read, f.Load())
	}
	f.Watch("")
	if f.sample(); !strings.Contains(f.Load().Source, "in part") {
		t.Errorf("a fourth watch was taken: %+v", f.Load())
	}
	if f.Detach(); f.meter.watches.Load() != 3 {
		t.Errorf("%d watches came back", f.meter.watches.Load())
	}
}

func TestPartitionsAndVolumesLeadToTheirDisk(t *testing.T) {
	k := t.TempDir()
	write(t, k+"/sys/devices/sda/sda2/partition", nil)
	write(t, k+"/sys/devices/dm-0/dm/name", []byte("vg-data\n"))
	for link, target := range map[string]string{
		"devices/dm-0/slaves/sda2": "sda/sda2", "devices/md0/slaves/sda2": "sda/sda2", "devices/md0/slaves/dm-0": "dm-0",
		"class/block/sda2": "sda/sda2", "class/block/dm-0": "dm-0", "class/block/md0": "md0",
	} {
		must(t, os.MkdirAll(filepath.Dir(k+"/sys/"+link), 0o755))
		must(t, os.Symlink(k+"/sys/devices/"+target, k+"/sys/"+link))
	}
	for source, want := range map[string]string{"/dev/sda2": "sda", "/dev/mapper/vg-data": "sda", "/dev/md0": "md0", "host:/export": ".", "/dev/sdz": "."} {
		if got := filepath.Base(kernel(k).diskNamed(source)); got != want {
			t.Errorf("%s is on %s, want %s", source, got, want)
		}
	}
}

func TestCountersOfARealDevice(t *testing.T) {
	const inside = "VATD_TEST_IN_MOUNT_NAMESPACE"
	if os.Getenv(inside) == "" {
		if _, err := exec.LookPath("mkfs.btrfs"); err != nil || os.Geteuid() != 0 {
			t.Skip("needs root and btrfs-progs")
		}
		t.Setenv(inside, "1")
		run(t, "unshare", "--mount", os.Args[0], "-test.run=^TestCountersOfARealDevice$")
		return
	}
	for _, mkfs := range []string{"mkfs.ext4", "mkfs.btrfs"} {
		image, root := t.TempDir()+"/image", t.TempDir()
		run(t, "truncate", "--size=128M", image)
		run(t, mkfs, "-q", image)
		run(t, "mount", "-o", "loop,noatime", image, root)
		t.Cleanup(func() { must(t, unix.Unmount(root, unix.MNT_DETACH)) })
		f := newFixture(t, "", root)
		run(t, "sync", "--file-system", root)
		neighbour := f.meter.Add(root+"/warm", byDirectory)
		neighbour.Attach()
		t.Cleanup(neighbour.Close)

		// vatd's own reads reach the device, and are taken out again.
		done := f.Own("warm/f")
		own, err := os.Open(root + "/warm/f")
		must(t, err)
		must(t, unix.Fadvise(int(own.Fd()), 0, 0, unix.FADV_DONTNEED))
		_, err = io.Copy(io.Discard, own)
		must(t, err)
		must(t, own.Close())
		if f.sample(); f.Load().Read > 64<<10 || f.disk.last.read.Bytes < 4*mib || !strings.HasPrefix(f.Load().Source, "loop") {
			t.Errorf("%s: after vatd's own reads: %+v", mkfs, f.Load())
		}

		// Another program reads a quarter of a file. It is not waited for until
		// after the sample, or the kernel would add its reads to this process's.
		reader := exec.Command("dd", "if="+root+"/hot/f", "of=/dev/null", "iflag=direct", "bs=64k", "count=64")
		must(t, reader.Start())
		must(t, unix.Waitid(unix.P_PID, reader.Process.Pid, nil, unix.WEXITED|unix.WNOWAIT, nil))
		f.sample()
		must(t, reader.Wait())
		f.want("hot", 4*mib, mib/4)
		f.want("warm", 0, 0)
		if a, b := f.Load(), neighbour.Load(); a.Disk != b.Disk || a.Read != b.Read || a.Read < mib {
			t.Errorf("%s: two vats on one device: %+v and %+v", mkfs, a, b)
		}
		done()

		// The page cache still holds what was written, so reading it is no load.
		write(t, root+"/cached/f", make([]byte, 4*mib))
		f.Watch("cached")
		run(t, "cmp", root+"/cached/f", "/dev/zero", "--bytes=4M")
		f.sample()
		f.want("cached", 0, mib/4)
	}
}
