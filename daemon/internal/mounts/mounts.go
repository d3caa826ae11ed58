// Package mounts reads the machine's tables of mounts and of NFS exports. It
// never touches the paths in them, so a disk that hangs does not hold it up.
package mounts

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/vatd-project/vatd/vat"
)

// A Mount is a line of /proc/self/mountinfo.
type Mount struct {
	// Device is the file system's, which unlike stat's is one for all subvolumes of a btrfs.
	Device string
	// Root is the directory of that file system which shows at Point.
	Root, Point  string
	Kind, Source string
	// ReadOnlyView says that the mount forbids writes which its file system would take, as in a unit's sandbox.
	ReadOnlyView bool
}

// A Table is the mounts in the order in which they were made.
type Table []Mount

// Read returns this process's mounts; none if there is no /proc.
func Read() Table {
	text, _ := os.ReadFile("/proc/self/mountinfo")
	return parse(string(text))
}

func parse(text string) (t Table) {
	for line := range strings.Lines(text) {
		fields := strings.Split(strings.TrimSuffix(line, "\n"), " ")
		if dash := slices.Index(fields, "-"); dash >= 6 && dash+2 < len(fields) {
			view := forbidsWrites(fields[5]) && !forbidsWrites(fields[len(fields)-1])
			t = append(t, Mount{fields[2], unescape(fields[3]), unescape(fields[4]), fields[dash+1], unescape(fields[dash+2]), view})
		}
	}
	return t
}

// Of returns the mount that a resolved path lies on. Of two at one point the later is on top.
func (t Table) Of(path string) (found Mount) {
	for _, m := range t {
		if Under(path, m.Point) && len(m.Point) >= len(found.Point) {
			found = m
		}
	}
	return found
}

// ReadFstab returns the mount points that a file lists.
func ReadFstab(path string) (points []string) {
	text, _ := os.ReadFile(path) // many containers have none
	for line := range strings.Lines(string(text)) {
		if fields := strings.Fields(line); len(fields) >= 2 && fields[0][0] != '#' && filepath.IsAbs(fields[1]) {
			points = append(points, filepath.Clean(unescape(fields[1])))
		}
	}
	return points
}

var octalEscape = regexp.MustCompile(`\\[0-3][0-7][0-7]`)

func unescape(field string) string {
	return octalEscape.ReplaceAllStringFunc(field, func(escape string) string {
		b, _ := strconv.ParseUint(escape[1:], 8, 8) // the pattern has checked it
		return string([]byte{byte(b)})
	})
}

// Under reports whether an absolute path is dir or lies below it.
func Under(path, dir string) bool { return vat.Within(path, strings.TrimSuffix(dir, "/")) }

// Resolve follows symbolic links, if the path exists. It alone here touches a disk.
func Resolve(path string) string {
	if real, err := filepath.EvalSymlinks(path); err == nil {
		return real
	}
	return path
}
