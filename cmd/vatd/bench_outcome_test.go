package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
)

// The stream lasts outcomeLength, and the disks hold about a quarter of it.
const (
	outcomeLength  = 30 * time.Second
	outcomeFiles   = 3000
	outcomeClasses = `
[[class]]
name = "incidents"
curve = { shape = "constant", initial = 95 }
[[class]]
name = "video"
curve = { shape = "arctan", initial = 80, plateau = "6s", decline = "2s" }
[[class]]
name = "logs"
curve = { points = [["0s", 60], ["10s", 40], ["30s", 10]] }
[[class]]
name = "packets"
curve = { shape = "exponential", initial = 70, half_life = "2s" }
`
)

var (
	outcomeDisks = []int64{64 << 20, 128 << 20, 256 << 20}
	// outcomeMix gives each class its tenths of the stream.
	outcomeMix = []string{"incidents", "video", "video", "video", "logs", "logs", "packets", "packets", "packets", "packets"}
)

type outcomeFile struct {
	path    string
	class   *config.Class
	bytes   int
	written time.Time
}

func (f outcomeFile) value(at time.Time) float64 { return f.class.Curve.Value(at.Sub(f.written)) }

// An outcome is what one contender holds, as seen on the disks and not as it says itself.
type outcome struct {
	held    []outcomeFile // oldest first
	seen    time.Time
	highest float64 // of what it has deleted
}

// look values each file that has gone as of when it was last seen, which errs on the high side.
func (o *outcome) look(b *testing.B) {
	now := time.Now()
	o.held = slices.DeleteFunc(o.held, func(f outcomeFile) bool {
		_, err := os.Lstat(f.path)
		if !errors.Is(err, fs.ErrNotExist) {
			rig.Must(b, err)
			return false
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
	dir   string
	disks []string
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
		rig.Must(b, os.Remove(p.held[0].path))
		p.highest = max(p.highest, p.held[0].value(time.Now()))
	}
	rig.Must(b, os.MkdirAll(p.dir+"/"+f.class.Name, 0o755))
	f.path = p.dir + "/" + f.class.Name + "/" + f.path
	rig.Must(b, os.WriteFile(f.path, data, 0o644))
	p.held = append(p.held, f)
}

// BenchmarkOutcome writes one stream to vatd and to mergerfs at the same time,
// each on three disks of its own, and compares what they hold at the end.
func BenchmarkOutcome(b *testing.B) {
	if os.Geteuid() != 0 {
		b.Skip("needs root")
	}
	benchNeeds(b, "mergerfs", "mkfs.ext4", "losetup")
	benchInPrivate(b)
	pool, text := newBenchPool(b), ""
	for i, size := range outcomeDisks {
		text += fmt.Sprintf("[[vat]]\nname = \"disk%d\"\npath = %q\n", i, benchExt4(b, size))
	}
	n := rig.New(b, "bench", text+outcomeClasses).Start()
	cfg, err := config.Parse("outcome", []byte(text+outcomeClasses))
	rig.Must(b, err)

	var vatd outcome
	var all []outcomeFile
	refused, random, data, began := 0, rand.New(rand.NewPCG(1, 2)), make([]byte, 1<<20), time.Now()
	for i := range outcomeFiles {
		time.Sleep(time.Until(began.Add(outcomeLength / outcomeFiles * time.Duration(i))))
		f := outcomeFile{fmt.Sprintf("%06d", i), cfg.Class(outcomeMix[random.IntN(len(outcomeMix))]), (32 + random.IntN(193)) * benchBlock, time.Now()}
		all = append(all, f)
		pool.write(b, f, data[:f.bytes])
		place, err := n.Client.Place(b.Context(), api.PlaceRequest{Class: f.class.Name, Size: int64(f.bytes)})
		if errors.Is(err, &api.Error{Code: api.CodeRefused}) { // as good as deleted
			refused, vatd.highest = refused+1, max(vatd.highest, f.value(f.written))
			continue
		}
		rig.Must(b, err)
		f.path = place.Dir + "/" + f.path
		rig.Must(b, os.WriteFile(f.path, data[:f.bytes], 0o644))
		if vatd.held = append(vatd.held, f); i%10 == 0 {
			vatd.look(b)
		}
	}
	end := time.Now()
	_, err = n.Client.Reclaim(b.Context(), api.ReclaimRequest{}) // so that nothing counts which lies in the headroom
	rig.Must(b, err)
	report := func(name string, o *outcome) (mib, value float64) {
		o.look(b)
		mib, value = outcomeWorth(o.held, end)
		b.ReportMetric(mib, name+"-MiB")
		b.ReportMetric(value, name+"-value")
		b.ReportMetric(o.highest, name+"-highest-deleted")
		return mib, value
	}
	_, ours := report("vatd", &vatd)
	room, theirs := report("mergerfs", &pool.outcome)
	b.ReportMetric(ours/theirs, "value-vatd/mergerfs")
	b.ReportMetric(ours/outcomeBest(all, room, end), "value-vatd/best")
	b.ReportMetric(float64(refused), "vatd-refused")
	b.ReportMetric(time.Since(began).Seconds(), "stream-s")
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
