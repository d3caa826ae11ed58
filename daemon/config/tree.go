package config

import (
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"
)

// maxKeepDirs is deeper than any tree that a recorder writes.
const maxKeepDirs = 1000

// BundleOf returns the directory that makes one object of the file at path and
// its neighbours. Of nested ones that match, it is the outermost.
func (c *Class) BundleOf(path string) (dir string, found bool) { return outermost(c.Bundles, path) }

// SourceOf returns the directory of the camera, host or sensor that the file at
// path came from. Of nested ones that match, it is the outermost.
func (c *Class) SourceOf(path string) (dir string, found bool) { return outermost(c.Sources, path) }

func outermost(globs []string, path string) (dir string, found bool) {
	for i := 0; len(globs) > 0 && i < len(path); i++ {
		if path[i] == '/' && matchAny(globs, path[:i]) {
			return path[:i], true
		}
	}
	return "", false
}

// SidecarStem returns a sidecar's path without its suffix: its main file has that
// path, or that and one extension. Of several suffixes that fit, the longest counts.
func (c *Class) SidecarStem(path string) (stem string, isSidecar bool) {
	for _, suffix := range c.Sidecars {
		rest, fits := strings.CutSuffix(path, suffix)
		if fits && rest != "" && !strings.HasSuffix(rest, "/") && (!isSidecar || len(rest) < len(stem)) {
			stem, isSidecar = rest, true
		}
	}
	return stem, isSidecar
}

// IsSidecarOf reports whether the file at sidecar goes with that at main. A sidecar is nobody's main file.
func (c *Class) IsSidecarOf(sidecar, main string) bool {
	stem, isSidecar := c.SidecarStem(sidecar)
	_, mainIsOne := c.SidecarStem(main)
	return isSidecar && !mainIsOne && (main == stem || strings.TrimSuffix(main, path.Ext(main)) == stem)
}

// readTree reads the keys that say how a class's files belong together, and how much of them is kept.
func (d *document) readTree(key string, class *Class, s classSection) {
	class.Bundles = d.dirPatterns(key+".bundles", s.Bundles, class.Name+"/events/*")
	class.Sources = d.dirPatterns(key+".sources", s.Sources, class.Name+"/*")
	class.Sidecars = s.Sidecars
	for _, suffix := range s.Sidecars {
		if len(suffix) < 2 || !strings.ContainsAny(suffix[:1], "._-") || strings.ContainsAny(suffix, "/*?[{\x00") {
			d.fail(key+".sidecars", `%q is not the ending of a name; start it with '.', '_' or '-' and use no pattern, like ".jpg"`, suffix)
		}
	}
	class.KeepDirs = read(d, key+".keep_dirs", s.KeepDirs, defaultKeepDirs, parseDepth)
	class.MinSize = read(d, key+".min_size", s.MinSize, 0, ParseSize)
	class.MaxSize = read(d, key+".max_size", s.MaxSize, 0, parseCap)
	class.SourceMaxSize = read(d, key+".source_max_size", s.SourceMaxSize, 0, parseCap)
	class.WarnReach = d.duration(key+".warn_reach", s.WarnReach, 0, time.Millisecond)
	if class.MaxSize > 0 && class.MaxSize < class.MinSize {
		d.fail(key+".max_size", "max_size is less than min_size; raise the one or lower the other")
	}
	if class.SourceMaxSize > 0 && len(s.Sources) == 0 {
		d.fail(key+".source_max_size", "source_max_size needs to know the sources; add sources = [%q]", class.Name+"/*")
	}
}

func (d *document) dirPatterns(key string, globs []string, example string) []string {
	for _, glob := range globs {
		if glob == "." || glob == "**" || strings.HasSuffix(glob, "/**") {
			d.fail(key, "pattern %q would make one of the whole tree; name the directories themselves, like %q", glob, example)
		}
	}
	return d.patterns(key, globs, example)
}

func parseDepth(text string) (int, error) {
	n, err := strconv.Atoi(strings.TrimSpace(text))
	if err != nil || n < 0 || n > maxKeepDirs {
		return 0, fmt.Errorf("%q is not a depth; use a whole number from 0 to %d", text, maxKeepDirs)
	}
	return n, nil
}

func parseCap(text string) (int64, error) {
	n, err := ParseSize(text)
	if err == nil && n == 0 {
		err = fmt.Errorf("%q would keep nothing; give more than zero, or leave the key out for no limit", text)
	}
	return n, err
}

// LabelTerms spells out the keys besides name and match that decide which files
// are the class's, which belong together, and how they are dated. It is "" if none is set.
func (c *Class) LabelTerms() string {
	var exclude []string // those in match are spelled out with it
	for _, glob := range c.Exclude {
		if !slices.Contains(c.Match, "!"+glob) {
			exclude = append(exclude, glob)
		}
	}
	terms := listTerm("exclude", exclude) + listTerm("bundles", c.Bundles) + listTerm("sidecars", c.Sidecars) + listTerm("sources", c.Sources)
	if c.AgeFrom != AgeFromWrite {
		terms += " age_from=" + string(c.AgeFrom)
	}
	if c.NameTime != nil {
		terms += fmt.Sprintf(" name_time=%q time_zone=%q", c.NameTime.Pattern, c.NameTime.Zone)
	}
	return terms
}

// LimitTerms adds to LabelTerms the sizes that decide how much of the class is deleted.
func (c *Class) LimitTerms() string {
	if c.MinSize == 0 && c.MaxSize == 0 && c.SourceMaxSize == 0 {
		return c.LabelTerms()
	}
	return fmt.Sprintf("%s sizes=%d,%d,%d", c.LabelTerms(), c.MinSize, c.MaxSize, c.SourceMaxSize)
}

func listTerm(key string, words []string) string {
	if len(words) == 0 {
		return ""
	}
	return fmt.Sprintf(" %s=%q", key, slices.Sorted(slices.Values(words)))
}
