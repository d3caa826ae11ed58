package main

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/cmd/internal/rig"
)

// BenchmarkMount measures 'vatd mount' of three vats, with the daemon running, beside
// the bare disk and mergerfs. docs/mount.md has the method and the figures.
func BenchmarkMount(b *testing.B) {
	needsMount(b, "mergerfs")
	benchDisk(b)
	run := func(name string, measure func(*testing.B, *mounted)) {
		b.Run(name, func(b *testing.B) {
			b.ReportMetric(0, "ns/op") // it would be the time of the set-up too
			measure(b, mountNode(rig.New(b, "n", mountConfig("8GiB")).Start()))
		})
	}
	run("stream-4KiB", func(b *testing.B, m *mounted) { benchStream(b, m, 4<<10) })
	run("stream-1MiB", func(b *testing.B, m *mounted) { benchStream(b, m, 1<<20) })
	run("names", benchNames)
	run("walk-1M", benchWalk)
}

func benchDropCache(b *testing.B, path string) {
	fd, err := unix.Open(path, unix.O_RDONLY, 0)
	rig.Must(b, err)
	rig.Must(b, unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED))
	rig.Must(b, unix.Close(fd))
}

// benchStream writes and syncs a file, and reads it from the disk and then from memory.
func benchStream(b *testing.B, m *mounted, callSize int) {
	const size, rounds = 256 << 20, 7
	m.sh("mkdir m/onlya bare")
	buffer := make([]byte, callSize)
	stream := func(path string, flags int, call func(int, []byte) (int, error)) time.Duration {
		return benchTime(func() {
			fd, err := unix.Open(path, flags, 0o644)
			rig.Must(b, err)
			for range size / callSize {
				if n, err := call(fd, buffer); n != callSize {
					b.Fatalf("%s: %d bytes: %v", path, n, err)
				}
			}
			if flags != unix.O_RDONLY {
				rig.Must(b, unix.Fsync(fd))
			}
			rig.Must(b, unix.Close(fd))
		})
	}
	// Each is given a file's path, and its path on the disk.
	compare := func(name string, work func(path, onDisk string) time.Duration) {
		medians := benchInTurn(rounds,
			func() time.Duration { return work(m.root+"/onlya/f", m.Dir+"/a/onlya/f") },
			func() time.Duration { return work(m.Dir+"/bare/f", m.Dir+"/bare/f") })
		b.ReportMetric(medians[0]/medians[1], name+"/bare")
	}
	compare("write", func(path, _ string) time.Duration {
		rig.Must(b, os.RemoveAll(path))
		unix.Sync()
		return stream(path, unix.O_WRONLY|unix.O_CREAT, unix.Write)
	})
	compare("read", func(path, onDisk string) time.Duration {
		benchDropCache(b, onDisk)
		return stream(path, unix.O_RDONLY, unix.Read)
	})
	compare("cached-read", func(path, _ string) time.Duration { return stream(path, unix.O_RDONLY, unix.Read) })
}

// benchNames creates small files, and stats, lists and removes them. mergerfs gets
// three branches too, and spreads new files over them as the mount does.
func benchNames(b *testing.B, m *mounted) {
	const dirs, perDir, rounds = 10, 500, 5
	m.sh("mkdir x y z")
	mergerfs(b, strings.ReplaceAll("@/x:@/y:@/z", "@", m.Dir), m.Dir+"/merged", "allow_other,use_ino,minfreespace=0,category.create=rand,cache.files=off")
	eachFile := func(work func(path string) error) func(string) {
		return func(dir string) {
			for i := range perDir {
				rig.Must(b, work(fmt.Sprintf("%s/%04d.ts", dir, i)))
			}
		}
	}
	data := make([]byte, 100)
	phases := []struct {
		name string
		work func(dir string)
	}{
		{"create", eachFile(func(path string) error {
			fd, err := unix.Open(path, unix.O_WRONLY|unix.O_CREAT, 0o644)
			if err == nil {
				_, err = unix.Write(fd, data)
				rig.Must(b, unix.Close(fd))
			}
			return err
		})},
		{"stat", eachFile(func(path string) error { return unix.Stat(path, new(unix.Stat_t)) })},
		{"list", func(dir string) {
			for range 10 { // once is too quick to time
				open, err := os.Open(dir)
				rig.Must(b, err)
				if names, err := open.Readdirnames(0); open.Close() != nil || len(names) != perDir {
					b.Fatalf("%s has %d names: %v", dir, len(names), err)
				}
			}
		}},
		{"remove", eachFile(unix.Unlink)},
	}
	roots := []string{m.root, m.Dir + "/merged"}
	times := map[string][]time.Duration{}
	for round := range rounds {
		for _, phase := range phases {
			if phase.name != "create" && phase.name != "list" {
				time.Sleep(1100 * time.Millisecond) // both let the kernel answer by itself for a second
			}
			for i := range roots {
				root, took := roots[(i+round)%len(roots)], time.Duration(0)
				for d := range dirs {
					dir := fmt.Sprintf("%s/plain/%d-%d", root, round, d)
					rig.Must(b, os.MkdirAll(dir, 0o755))
					took += benchTime(func() { phase.work(dir) })
				}
				times[root+phase.name] = append(times[root+phase.name], took)
			}
		}
	}
	for _, phase := range phases {
		ours, theirs := benchQuantile(times[roots[0]+phase.name], 0.5), benchQuantile(times[roots[1]+phase.name], 0.5)
		b.ReportMetric(ours.Seconds()/theirs.Seconds(), phase.name+"/mergerfs")
		if phase.name != "list" {
			b.ReportMetric(ours.Seconds()*1e6/(dirs*perDir), phase.name+"-µs")
		}
	}
}

// benchWalk stats a million files. The daemon has no part in that, and would only index them meanwhile.
func benchWalk(b *testing.B, m *mounted) {
	const dirs, perDir = 1000, 1000
	m.Stop()
	var makers sync.WaitGroup
	for first, name := range mountVats {
		makers.Go(func() {
			for d := range dirs {
				dir := fmt.Sprintf("%s/%s/video/%d", m.Dir, name, d)
				err := os.MkdirAll(dir, 0o755)
				for i := first; i < perDir && err == nil; i += len(mountVats) {
					err = unix.Mknod(fmt.Sprintf("%s/%04d.ts", dir, i), unix.S_IFREG|0o644, 0)
				}
				if err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	makers.Wait()
	var peak benchMemory
	files := 0
	peak.during(&rig.Node{Process: m.process.Process}, func() {
		b.ReportMetric(benchTime(func() {
			rig.Must(b, filepath.Walk(m.root, func(_ string, info fs.FileInfo, err error) error {
				if err == nil && !info.IsDir() {
					files++
				}
				return err
			}))
		}).Seconds(), "s")
	})
	if peak.report(b); files != dirs*perDir {
		b.Fatalf("the walk saw %d files", files)
	}
}
