package doctor

import (
	"cmp"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
)

// A patternUse is one pattern of the configuration, and what it has met on the disks.
type patternUse struct {
	class     *config.Class
	key, text string
	fits      func(path string) bool
	// example is a file that it fits, and inUse says that it has had its effect on one.
	example string
	inUse   bool
	// rooted says that a vat has a directory at its top with which the pattern may begin.
	rooted bool
}

// A patternTally follows all the patterns through a walk.
type patternTally struct {
	cfg      *config.Config
	uses     []patternUse
	hasFiles map[string]bool // by class
}

func newPatternTally(cfg *config.Config) *patternTally {
	t := &patternTally{cfg: cfg, hasFiles: map[string]bool{}}
	for i := range cfg.Classes {
		class := &cfg.Classes[i]
		add := func(key string, texts []string, fits func(text string) func(path string) bool) {
			for _, text := range texts {
				t.uses = append(t.uses, patternUse{class: class, key: key, text: text, fits: fits(text)})
			}
		}
		add("match", slices.DeleteFunc(slices.Clone(class.Match), func(glob string) bool { return strings.HasPrefix(glob, "!") }), matching)
		add("exclude", class.Exclude, func(glob string) func(string) bool { return globbing(strings.TrimSuffix(glob, "/**") + "/**") })
		inside := func(glob string) func(string) bool { return matching(glob + "/**") }
		add("bundles", class.Bundles, inside)
		add("sources", class.Sources, inside)
		add("sidecars", class.Sidecars, func(suffix string) func(string) bool {
			return func(path string) bool { return strings.HasSuffix(path, suffix) }
		})
	}
	return t
}

func globbing(glob string) func(path string) bool {
	return func(path string) bool { return doublestar.MatchUnvalidated(glob, path) }
}

// matching reads a pattern as match does, where a final "/**" means what lies inside.
func matching(glob string) func(path string) bool {
	if strings.HasSuffix(glob, "/**") {
		glob += "/*"
	}
	return globbing(glob)
}

func (t *patternTally) note(path string) {
	class := t.cfg.ClassOf(path)
	t.hasFiles[class] = true
	for i := range t.uses {
		if u := &t.uses[i]; !u.inUse && u.fits(path) {
			u.example, u.inUse = path, class == u.class.Name || u.key == "exclude"
		}
	}
}

// noteTop takes the directories at the top of a vat.
func (t *patternTally) noteTop(dirs []string) {
	for i := range t.uses {
		u := &t.uses[i]
		top, _, nested := strings.Cut(u.text, "/")
		u.rooted = !nested || strings.Contains(top, "**") || !doublestar.ValidatePattern(top) || slices.ContainsFunc(dirs, globbing(top))
	}
}

func (t *patternTally) merge(other *patternTally) {
	for i, theirs := range other.uses {
		u := &t.uses[i]
		u.example, u.inUse, u.rooted = cmp.Or(u.example, theirs.example), u.inUse || theirs.inUse, u.rooted || theirs.rooted
	}
	for class := range other.hasFiles {
		t.hasFiles[class] = true
	}
}

// judge warns of the patterns that do nothing. opened says that every vat was
// looked at, and whole that every file was.
func (t *patternTally) judge(opened, whole bool) (out findings) {
	unknown := 0
	for _, u := range t.uses {
		warn := func(format string, args ...any) {
			out.add(api.LevelWarning, "patterns", "", "class %s: %s %q "+format, append([]any{u.class.Name, u.key, u.text}, args...)...)
		}
		if u.inUse {
			continue
		}
		switch lost := t.alwaysLost(u); {
		case lost != "":
			warn("can never win, since every file that it matches %s; %s", t.fate(lost), t.remedy(lost))
		case !opened || !whole && u.rooted:
			unknown++
		case u.example != "" && u.key == "match":
			warn("takes none of the files that it matches, such as %q, which %s; %s", u.example, t.fate(u.example), t.remedy(u.example))
		case u.key == "match":
			warn("matches no file on this node; unless its files are yet to come, correct it: it is relative to the vat, and only ** spans directories")
		case t.hasFiles[u.class.Name]:
			warn("matches none of the class's files; unless they are yet to come, correct it: patterns are relative to the vat, not to the class's directory")
		}
	}
	if unknown > 0 {
		out.add(api.LevelOK, "patterns", "", "not every file could be looked at, and none of those that were is for %d of the patterns", unknown)
	} else if out == nil && len(t.uses) > 0 {
		out.add(api.LevelOK, "patterns", "", "none is at fault")
	}
	return out
}

// alwaysLost returns a path that a match loses, if it can win none; or else "".
func (t *patternTally) alwaysLost(u patternUse) string {
	if u.key != "match" {
		return ""
	}
	var others []string
	for _, class := range t.cfg.Classes {
		others = slices.Concat(others, class.Match, class.Exclude)
	}
	paths := slices.DeleteFunc(samplePaths(u.text, others), func(path string) bool { return !u.fits(path) })
	if len(paths) == 0 || slices.ContainsFunc(paths, func(path string) bool { return t.cfg.ClassOf(path) == u.class.Name }) {
		return ""
	}
	return paths[0]
}

func (t *patternTally) fate(path string) string {
	if class := t.cfg.ClassOf(path); class != "" {
		return "goes to class " + class
	}
	return "is excluded, by this class or an earlier one"
}

func (t *patternTally) remedy(path string) string {
	class := t.cfg.ClassOf(path)
	if class == "" {
		return "narrow the exclusion, or put this class first"
	} else if strings.HasPrefix(path, class+"/") {
		return "a class's own directory wins over every pattern, so move the files, or rename that class"
	}
	return "the first class that matches wins, so put this one before it"
}
