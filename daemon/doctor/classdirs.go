package doctor

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/mounts"
)

// checkClassDirs finds the symbolic links that stand where a class's files are looked for: its
// own directory, and those that a pattern names on the way to its first "**".
func (e exam) checkClassDirs(conf *config.Vat) (out findings) {
	reported := map[string]bool{}
	for _, class := range e.cfg.Classes {
		for _, dir := range namedDirs(conf.Path, &class) {
			path := filepath.Join(conf.Path, dir)
			link, err := os.Lstat(path)
			if err != nil || link.Mode()&fs.ModeSymlink == 0 || reported[dir] {
				continue
			} else if target, err := os.Stat(path); err == nil && !target.IsDir() {
				continue
			}
			reported[dir] = true
			out.add(api.LevelWarning, "class-dir", conf.Name, "class %s: %q is a symbolic link, which vatd does not follow, so its files are neither counted nor deleted; "+
				"move the directory here, or make a vat of the place where it is", class.Name, path)
		}
	}
	return out
}

// namedDepth bounds how far down links are looked for, since each level of wildcards is read whole.
const namedDepth = 3

func namedDirs(root string, class *config.Class) []string {
	dirs := []string{class.Name}
	for _, glob := range class.Match {
		for i, depth := 0, 0; i < len(glob) && depth < namedDepth && !strings.HasPrefix(glob, "!") && !strings.Contains(glob[:i], "**"); i++ {
			if glob[i] == '/' {
				found, _ := doublestar.Glob(os.DirFS(root), glob[:i], doublestar.WithNoFollow()) // cut inside braces, it is no pattern
				dirs, depth = append(dirs, found...), depth+1
			}
		}
	}
	return slices.Compact(dirs)
}

// checkBoundary reports whether a directory that the walk could not enter is a mount or a
// subvolume, and warns if a class would have files there.
func (e exam) checkBoundary(out *findings, conf *config.Vat, dir string) bool {
	root := mounts.Resolve(conf.Path)
	path := filepath.Join(root, dir)
	if e.mounts.Of(path).Point == path {
		return true // checkMount names it
	}
	var here, vat syscall.Stat_t
	if syscall.Lstat(path, &here) != nil || syscall.Stat(root, &vat) != nil || here.Dev == vat.Dev {
		return false
	}
	if class := classBelow(e.cfg, dir); class != "" {
		out.add(api.LevelWarning, "class-dir", conf.Name, "class %s: %q is a subvolume, which vatd does not enter, so its files are neither counted nor deleted; "+
			"replace it with a plain directory, or make a vat of it", class, path)
	}
	return true
}

// classBelow names a class that could have a file somewhere in dir; "" if none could.
func classBelow(cfg *config.Config, dir string) string {
	if class := cfg.ClassOf(dir + "/" + anyName); class != "" {
		return class
	}
	for _, class := range cfg.Classes {
		for _, glob := range class.Match {
			if !strings.HasPrefix(glob, "!") && !class.Excludes(dir) && leadsTo(glob, dir) {
				return class.Name
			}
		}
	}
	return ""
}

// leadsTo reports whether dir matches the directories that glob begins with.
func leadsTo(glob, dir string) bool {
	for i := range len(glob) {
		if glob[i] == '/' && doublestar.ValidatePattern(glob[:i]) && doublestar.MatchUnvalidated(glob[:i], dir) {
			return true
		}
	}
	return false
}
