package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
)

// The stream lasts outcomeLength, and is five times what the disks hold.
const (
	outcomeLength  = 90 * time.Second
	outcomeFiles   = 3600
	outcomeClasses = `
[[class]]
name = "incidents"
curve = { shape = "constant", initial = 95 }
[[class]]
name = "video"
curve = { shape = "arctan", initial = 80, plateau = "15s", decline = "5s" }
[[class]]
name = "logs"
curve = { points = [["0s", 60], ["25s", 40], ["75s", 10]] }
[[class]]
name = "packets"
curve = { shape = "exponential", initial = 70, half_life = "5s" }
`
)

var (
	outcomeDisks = []int64{64 << 20, 128 << 20, 256 << 20}
	// outcomeMix gives each class its tenths of the stream.
	outcomeMix = []string{"incidents", "video", "video", "video", "logs", "logs", "packets", "packets", "packets", "packets"}
)

type outcomeFile struct {
	path    string // below a disk
	class   *config.Class
	bytes   int
	written time.Time
}

func (f outcomeFile) value(at time.Time) float64 { return f.class.Curve.Value(at.Sub(f.written)) }

// An outcome is what one contender holds, as seen on the disks and not as it says itself.
type outcome struct {
	disks   []string
	held    []outcomeFile // oldest first
	seen    time.Time
	highest float64 // of what it has deleted
}

// look values each file that has gone as of when it was last seen, which errs on the high side.
func (o *outcome) look(b *testing.B) {
	now := time.Now()
	o.held = slices.DeleteFunc(o.held, func(f outcomeFile) bool {
		for _, disk := range slices.Concat(o.disks, o.disks) { // twice, since it may be moving
			_, err := os.Lstat(disk + "/" + f.path)
			if !errors.Is(err, fs.ErrNotExist) {
				rig.Must(b, err)
				return false
			}
		}
		o.highest = max(o.highest, f.value(o.seen))
		return true
	})
	o.seen = now
}

// outcomeWorth is the MiB that files take up, and the sum of each MiB's value.
func outcomeWorth(files []outcomeFile, at time.Time) (mib, value float64) {
	for _, f := range files {
		mib, value = mib+float64(f.bytes)/(1<<20), value+f.value(at)*float64(f.bytes)/(1<<20)
	}
	return mib, value
}

// A benchPool is mergerfs over the disks, with the best that oldest-first can
// do: before each write, and no sooner, the oldest files of the whole pool go
// until 5% of it would stay free, which is also vatd's headroom.
type benchPool struct {
	outcome
	dir string
}

func newBenchPool(b *testing.B) *benchPool {
	p := &benchPool{dir: b.TempDir()}
	for _, size := range outcomeDisks {
		p.disks = append(p.disks, benchExt4(b, size))
	}
	// mfs picks the disk with the most room. The defaults, epmfs and 4 GiB of
	// minfreespace, would tie each class to one disk and refuse disks this small.
	cmd := exec.Command("mergerfs", "-f", "-o", "category.create=mfs,minfreespace=1M,moveonenospc=true,cache.files=off", strings.Join(p.disks, ":"), p.dir)
	cmd.Stderr = os.Stderr
	rig.Must(b, cmd.Start())
	b.Cleanup(func() {
		_, _, _ = unix.Unmount(p.dir, unix.MNT_DETACH), cmd.Process.Kill(), cmd.Wait() // whichever of them ends it
	})
	rig.Eventually(b, "mergerfs is mounted", func() bool {
		_, err := os.Stat(p.dir + "/lost+found")
		return err == nil
	})
	return p
}

func (p *benchPool) spare(b *testing.B) (bytes int64) {
	for _, disk := range p.disks {
		var s unix.Statfs_t
		rig.Must(b, unix.Statfs(disk, &s))
		bytes += (int64(s.Bavail) - int64(s.Blocks-s.Bfree+s.Bavail)/20) * s.Frsize
	}
	return bytes
}

func (p *benchPool) write(b *testing.B, f outcomeFile, data []byte) {
	for ; p.spare(b) < int64(f.bytes); p.held = p.held[1:] {
		rig.Must(b, os.Remove(p.dir+"/"+p.held[0].path))
		p.highest = max(p.highest, p.held[0].value(time.Now()))
	}
	rig.Must(b, os.MkdirAll(p.dir+"/"+f.class.Name, 0o755))
	rig.Must(b, os.WriteFile(p.dir+"/"+f.path, data, 0o644))
	p.held = append(p.held, f)
}

// A contender is a daemon on three disks of its own, and one way to write to it.
type contender struct {
	outcome
	*rig.Node
	name string
	// dir returns the directory that the writer takes for the top of its tree.
	dir     func(outcomeFile) (string, error)
	refused int
}

func newContender(b *testing.B, name string) *contender {
	c, text := &contender{name: name}, ""
	for i, size := range outcomeDisks {
		c.disks = append(c.disks, benchExt4(b, size))
		text += fmt.Sprintf("[[vat]]\nname = \"disk%d\"\npath = %q\n", i, c.disks[i])
	}
	c.Node = rig.New(b, name, text+outcomeClasses).Start()
	return c
}

// outcomeContenders has a contender for each way to write to vatd.
func outcomeContenders(b *testing.B) []*contender {
	asking := newContender(b, "asking")
	asking.dir = func(f outcomeFile) (string, error) {
		place, err := asking.Client.Place(b.Context(), api.PlaceRequest{Class: f.class.Name, Size: int64(f.bytes)})
		return filepath.Dir(place.Dir), err
	}
	fixed := newContender(b, "fixed")
	fixed.dir = func(outcomeFile) (string, error) { return fixed.disks[1], nil }
	through := newContender(b, "mount")
	root := mountNode(through.Node).root
	through.dir = func(outcomeFile) (string, error) { return root, nil }
	return []*contender{asking, through, fixed}
}

func (c *contender) write(b *testing.B, f outcomeFile, data []byte) {
	dir, err := c.dir(f)
	if err == nil {
		err = os.MkdirAll(dir+"/"+f.class.Name, 0o755)
	}
	if err == nil {
		err = os.WriteFile(dir+"/"+f.path, data, 0o644)
	}
	if errors.Is(err, &api.Error{Code: api.CodeRefused}) || errors.Is(err, unix.ENOSPC) { // as good as deleted
		c.refused, c.highest = c.refused+1, max(c.highest, f.value(f.written))
		return
	}
	rig.Must(b, err)
	c.held = append(c.held, f)
}

func (c *contender) movedBytes() (bytes int64) {
	for _, move := range rig.JSON[api.Moves](c.Node, "moves").Moves {
		bytes += move.MovedBytes
	}
	return bytes
}

// BenchmarkOutcome writes one stream to mergerfs and to each contender at the same time, and
// compares what they hold at the end with the most that one pooled disk of their size could.
func BenchmarkOutcome(b *testing.B) {
	if os.Geteuid() != 0 {
		b.Skip("needs root")
	}
	benchNeeds(b, "mergerfs", "mkfs.ext4", "losetup")
	benchInPrivate(b)
	pool, contenders := newBenchPool(b), outcomeContenders(b)
	cfg, err := config.Parse("outcome", []byte("[[vat]]\nname = \"v\"\npath = \"/v\"\n"+outcomeClasses))
	rig.Must(b, err)

	var all []outcomeFile
	var last time.Time
	random, data, began := rand.New(rand.NewPCG(1, 2)), bytes.Repeat([]byte{'x'}, 1<<20), time.Now()
	for i := range outcomeFiles {
		// After a pause it catches up at twice its rate, not at that of the page cache.
		const interval = outcomeLength / outcomeFiles
		time.Sleep(max(time.Until(began.Add(interval*time.Duration(i))), time.Until(last.Add(interval/2))))
		last = time.Now()
		class := cfg.Class(outcomeMix[random.IntN(len(outcomeMix))])
		f := outcomeFile{fmt.Sprintf("%s/%06d", class.Name, i), class, (32 + random.IntN(193)) * benchBlock, time.Now()}
		all = append(all, f)
		pool.write(b, f, data[:f.bytes])
		for j, c := range contenders {
			c.write(b, f, data[:f.bytes])
			if i%20 == j {
				c.look(b)
			}
		}
	}
	end := time.Now()
	for _, c := range contenders {
		_, err = c.Client.Reclaim(b.Context(), api.ReclaimRequest{}) // so that nothing counts which lies in the headroom
		rig.Must(b, err)
	}
	room, _ := outcomeWorth(pool.held, end)
	written, _ := outcomeWorth(all, end)
	best := outcomeBest(all, room, end)
	report := func(name string, o *outcome) {
		o.look(b)
		mib, value := outcomeWorth(o.held, end)
		b.ReportMetric(mib, name+"-MiB")
		b.ReportMetric(100*value/best, name+"-%-of-pooled")
		b.ReportMetric(o.highest, name+"-highest-deleted")
	}
	report("mergerfs", &pool.outcome)
	for _, c := range contenders {
		report(c.name, &c.outcome)
		b.ReportMetric(float64(c.refused), c.name+"-refused")
		b.ReportMetric(100*float64(c.movedBytes())/(1<<20)/written, c.name+"-%-moved")
	}
	b.ReportMetric(written/room, "capacities")
	b.ReportMetric(end.Sub(began).Seconds(), "stream-s")
	b.ReportMetric(0, "ns/op")
}

// outcomeBest is the most value that so many MiB of the files can have.
func outcomeBest(files []outcomeFile, room float64, at time.Time) (value float64) {
	slices.SortFunc(files, func(a, b outcomeFile) int { return cmp.Compare(b.value(at), a.value(at)) })
	for _, f := range files {
		mib := min(float64(f.bytes)/(1<<20), room)
		room, value = room-mib, value+mib*f.value(at)
	}
	return value
}
