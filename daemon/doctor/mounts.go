package doctor

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/vatd-project/vatd/vat"
)

// A mount is a line of /proc/self/mountinfo.
type mount struct {
	// device is the file system's, which unlike stat's is one for all subvolumes of a btrfs.
	device, point, kind, source string
}

func readMounts(path string) []mount {
	text, _ := os.ReadFile(path) // without it, less is said of each vat
	return parseMounts(string(text))
}

func parseMounts(text string) (mounts []mount) {
	for line := range strings.Lines(text) {
		fields := strings.Split(strings.TrimSuffix(line, "\n"), " ")
		if dash := slices.Index(fields, "-"); dash >= 6 && dash+2 < len(fields) {
			mounts = append(mounts, mount{fields[2], unescape(fields[4]), fields[dash+1], unescape(fields[dash+2])})
		}
	}
	return mounts
}

// readFstab returns the mount points that a file lists.
func readFstab(path string) (points []string) {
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

func under(path, dir string) bool { return vat.Within(path, strings.TrimSuffix(dir, "/")) }

// resolve follows symbolic links, if the path exists.
func resolve(path string) string {
	if real, err := filepath.EvalSymlinks(path); err == nil {
		return real
	}
	return path
}

// mountOf returns the mount that a resolved path lies on. Of two at one point the later is on top.
func (e exam) mountOf(path string) (found mount) {
	for _, m := range e.mounts {
		if under(path, m.point) && len(m.point) >= len(found.point) {
			found = m
		}
	}
	return found
}

// unmounted returns the point in fstab that a resolved path should lie on and does not, or "".
func (e exam) unmounted(path string) string {
	for _, point := range e.fstab {
		if under(path, point) && point != "/" && len(point) > len(e.mountOf(path).point) {
			return point
		}
	}
	return ""
}
