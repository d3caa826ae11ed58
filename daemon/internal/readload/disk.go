package readload

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// kernel is the directory under which proc and sys are mounted.
type kernel string

// diskOf returns the sysfs directory of the whole disk under path, or "" if it
// has none. fileSystem tells one file system from another.
func (k kernel) diskOf(path string) (dir, fileSystem string) {
	var st unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, path, unix.AT_NO_AUTOMOUNT, unix.STATX_MNT_ID, &st) != nil {
		return "", ""
	}
	fileSystem = fmt.Sprintf("%d:%d", st.Dev_major, st.Dev_minor)
	if dir = k.wholeDisk(string(k) + "/sys/dev/block/" + fileSystem); dir == "" {
		// btrfs makes its device numbers up, but its mount names a real device.
		dir = k.diskNamed(k.mountSource(st.Mnt_id))
	}
	return dir, fileSystem
}

// wholeDisk follows partitions, and volumes that lie on one device, down to the
// disk whose time they share.
func (k kernel) wholeDisk(link string) string {
	dir, err := filepath.EvalSymlinks(link)
	if err != nil {
		return ""
	}
	if _, err := os.Stat(dir + "/partition"); err == nil {
		dir = filepath.Dir(dir)
	}
	if below, _ := os.ReadDir(dir + "/slaves"); len(below) == 1 {
		return k.wholeDisk(dir + "/slaves/" + below[0].Name())
	}
	return dir
}

func (k kernel) mountSource(id uint64) string {
	mounts, _ := os.ReadFile(string(k) + "/proc/self/mountinfo") // without it there is no source
	for line := range strings.Lines(string(mounts)) {
		fields := strings.Fields(line)
		if dash := slices.Index(fields, "-"); dash > 0 && dash+2 < len(fields) && fields[0] == strconv.FormatUint(id, 10) {
			return fields[dash+2]
		}
	}
	return ""
}

// diskNamed finds a device by name, as a sandboxed service cannot see /dev.
func (k kernel) diskNamed(source string) string {
	if mapped, ok := strings.CutPrefix(source, "/dev/mapper/"); ok {
		names, _ := filepath.Glob(string(k) + "/sys/class/block/dm-*/dm/name")
		for _, path := range names {
			if name, _ := os.ReadFile(path); strings.TrimSpace(string(name)) == mapped {
				return k.wholeDisk(strings.TrimSuffix(path, "/dm/name"))
			}
		}
	} else if name, ok := strings.CutPrefix(source, "/dev/"); ok {
		return k.wholeDisk(string(k) + "/sys/class/block/" + name)
	}
	return ""
}

// counters are a disk's totals, or their growth.
type counters struct {
	read, written Flow
	busy          float64 // seconds
	waited        float64 // seconds, summed over the requests
}

// Responses is the requests that a disk has served, and the sum of their response times.
type Responses struct{ Requests, Seconds float64 }

// readCounters parses the stat file of Documentation/block/stat.rst.
func readCounters(dir string) (c counters, ok bool) {
	text, err := os.ReadFile(dir + "/stat")
	fields := strings.Fields(string(text))
	if err != nil || len(fields) < 10 {
		return c, false
	}
	var n [10]float64
	for i := range n {
		if n[i], err = strconv.ParseFloat(fields[i], 64); err != nil {
			return c, false
		}
	}
	const sector = 512
	return counters{Flow{n[0], n[2] * sector}, Flow{n[4], n[6] * sector}, n[9] / 1e3, (n[3] + n[7]) / 1e3}, true
}

// since takes a counter that has wrapped or been reset as not having grown.
func (c counters) since(before counters) counters {
	return counters{c.read.Less(before.read), c.written.Less(before.written), max(c.busy-before.busy, 0), max(c.waited-before.waited, 0)}
}

// ownBytes is how much this process has had read from any disk.
func (k kernel) ownBytes() float64 {
	text, _ := os.ReadFile(string(k) + "/proc/self/io") // a kernel without it hides nothing from the counters
	_, rest, _ := strings.Cut(string(text), "\nread_bytes: ")
	line, _, _ := strings.Cut(rest, "\n")
	n, _ := strconv.ParseFloat(line, 64)
	return n
}

// inotifyShare is a quarter of one of inotify's limits. The index needs the rest more.
func (k kernel) inotifyShare(limit string, usual int64) int64 {
	text, _ := os.ReadFile(string(k) + "/proc/sys/fs/inotify/" + limit)
	if n, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64); err == nil {
		return n / 4
	}
	return usual / 4
}
