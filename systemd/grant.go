package systemd

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/coreos/go-systemd/v22/unit"
	"golang.org/x/sys/unix"
)

// What the packaged units name.
const (
	configPath    = "/etc/vatd/vatd.toml"
	defaultState  = "/var/lib/vatd"
	defaultSocket = "/run/vatd/vatd.sock"
)

// Needs is what a configuration asks of the units.
type Needs struct {
	Vats     []string // their directories
	StateDir string
	Socket   string
	Network  bool // it listens on an address, or dials one
}

// A Service is the installed package.
type Service struct {
	root string // "" but in tests
}

// Installed returns the service if the package is installed and config is the
// file that it runs on, and otherwise nil.
func Installed(config string) *Service { return (&Service{}).runningOn(config) }

func (s *Service) runningOn(config string) *Service {
	given, givenErr := os.Stat(config)
	own, ownErr := os.Stat(s.root + configPath)
	_, unitErr := os.Stat(s.root + "/usr/lib/systemd/system/vatd.service")
	if errors.Join(givenErr, ownErr, unitErr) != nil || !os.SameFile(given, own) {
		return nil
	}
	return s
}

// Grant writes the drop-ins that let the service write to its vats and start it
// after their mounts. It returns the units that have changed, which take effect
// at their next start.
func (s *Service) Grant(needs Needs) (changed []string, err error) {
	for _, path := range append([]string{needs.StateDir, needs.Socket}, needs.Vats...) {
		if !utf8.ValidString(path) || strings.ContainsFunc(path, unicode.IsControl) {
			return nil, fmt.Errorf("a unit cannot name %q; choose a path with no control characters", path)
		}
	}
	if needs.StateDir != defaultState { // systemd makes only the default
		if err := os.MkdirAll(s.root+needs.StateDir, 0o750); err != nil {
			return nil, err
		}
	}
	for _, dropIn := range [][2]string{{"vatd.socket", socketDropIn(needs)}, {"vatd.service", s.serviceDropIn(needs)}} {
		if differs, err := replace(s.root+"/etc/systemd/system/"+dropIn[0]+".d/vats.conf", dropIn[1]); err != nil {
			return changed, fmt.Errorf("set up %s: %w; run 'vatd init' as root", dropIn[0], err)
		} else if differs {
			changed = append(changed, dropIn[0])
		}
	}
	if _, err := os.Stat("/run/systemd/system"); err == nil && s.root == "" && len(changed) > 0 {
		if out, err := exec.Command("systemctl", "daemon-reload").CombinedOutput(); err != nil {
			return changed, fmt.Errorf("systemctl daemon-reload: %w: %s", err, out)
		}
	}
	return changed, nil
}

const heading = "# 'vatd init' writes this file from " + configPath + ", and will write it again.\n"

func socketDropIn(needs Needs) string {
	if needs.Socket == defaultSocket {
		return ""
	}
	return heading + "[Socket]\nListenStream=\nListenStream=" + strings.ReplaceAll(needs.Socket, "%", "%%") + "\n"
}

func (s *Service) serviceDropIn(needs Needs) string {
	var order, sandbox []string
	add := func(lines *[]string, line string) {
		if !slices.Contains(*lines, line) {
			*lines = append(*lines, line)
		}
	}
	paths := needs.Vats
	if needs.StateDir != defaultState {
		paths = append(slices.Clip(paths), needs.StateDir)
	}
	for _, given := range paths {
		path := s.resolve(given)
		// After= waits for a mount that is under way, and unlike RequiresMountsFor= does without one that fails.
		for dir := path; dir != "/"; dir = filepath.Dir(dir) {
			if name := unit.UnitNamePathEscape(dir) + ".mount"; len(name) < 256 {
				add(&order, "After="+name)
			}
		}
		if under(given, "/home", "/root", "/run/user") || under(path, "/home", "/root", "/run/user") {
			add(&sandbox, "ProtectHome=read-only")
		} else if under(given, "/tmp", "/var/tmp") || under(path, "/tmp", "/var/tmp") {
			add(&sandbox, "PrivateTmp=no")
		}
		add(&sandbox, "ReadWritePaths="+quote("-"+s.toOpen(path))) // "-": it may be missing
	}
	if needs.Network {
		order = append(order, "Wants=network-online.target", "After=network-online.target")
	}
	if needs.Socket != defaultSocket {
		sandbox = append(sandbox, "Environment="+quote("VATD_SOCKET="+needs.Socket))
	}
	return heading + "[Unit]\n" + strings.Join(order, "\n") + "\n\n[Service]\n" + strings.Join(sandbox, "\n") + "\n"
}

func under(path string, dirs ...string) bool {
	return slices.ContainsFunc(dirs, func(dir string) bool { return strings.HasPrefix(path+"/", dir+"/") })
}

func quote(word string) string {
	return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`, "%", "%%").Replace(word) + `"`
}

func (s *Service) resolve(path string) string {
	if real, err := filepath.EvalSymlinks(s.root + path); err == nil {
		return strings.TrimPrefix(real, s.root)
	}
	return path
}

// toOpen is the directory to make writable for a vat. systemd does that with a
// bind mount, and one inside a disk would keep the disk mounted for the service
// after it has been unmounted for everyone else. So a data disk is opened whole.
// A file system that the system lives on is not, and is never unmounted.
func (s *Service) toOpen(path string) string {
	point := path
	for point != "/" && !s.isMountPoint(point) {
		point = filepath.Dir(point)
	}
	if slices.Contains([]string{"/", "/var", "/var/lib", "/var/log", "/var/tmp", "/tmp", "/opt", "/home", "/root", "/run"}, point) || under(point, "/usr", "/etc", "/boot") {
		return path
	}
	return point
}

// isMountPoint also counts a disk that is in fstab and is missing just now.
func (s *Service) isMountPoint(dir string) bool {
	var here, above unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, s.root+dir, 0, 0, &here) == nil && unix.Statx(unix.AT_FDCWD, s.root+filepath.Dir(dir), 0, 0, &above) == nil &&
		(here.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0 || here.Attributes_mask&unix.STATX_ATTR_MOUNT_ROOT == 0 && (here.Dev_major != above.Dev_major || here.Dev_minor != above.Dev_minor)) {
		return true
	}
	fstab, _ := os.ReadFile(s.root + "/etc/fstab") // a system need not have one
	for line := range strings.Lines(string(fstab)) {
		if fields := strings.Fields(line); len(fields) > 2 && fields[0][0] != '#' && filepath.Clean(strings.ReplaceAll(fields[1], `\040`, " ")) == dir {
			return true
		}
	}
	return false
}

// replace makes text the contents of a file, or removes the file if text is empty.
func replace(path, text string) (changed bool, err error) {
	old, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return false, err
	} else if string(old) == text {
		return false, nil
	} else if text == "" {
		return true, os.Remove(path)
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return false, err
	}
	if err := os.WriteFile(path+".new", []byte(text), 0o644); err != nil {
		return false, err
	}
	return true, os.Rename(path+".new", path)
}
