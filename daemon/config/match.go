package config

import (
	"io/fs"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"
)

// ClassOf names the class of the file at path, relative to its vat, or returns
// "". A class's own directory wins; after that the first matching pattern does.
// A file that this class excludes is of no class.
func (c *Config) ClassOf(path string) string {
	if class, excluded := c.claimant(path); class != nil && !excluded {
		return class.Name
	}
	return ""
}

// Reclassed names the class of a file that has been given the named one, or
// lies in a directory that has. It returns "" if there is no such class, or if
// either that or the class that the file would have had excludes it.
func (c *Config) Reclassed(path, name string) string {
	class := c.Class(name)
	had, excluded := c.claimant(path)
	if class == nil || excluded || class.Excludes(path) || had == nil && reservedPart(path) != "" {
		return ""
	}
	return name
}

// claimant returns the class whose directory or pattern covers path, if any, and whether it leaves the file out.
func (c *Config) claimant(path string) (_ *Class, excluded bool) {
	reserved := reservedPart(path)
	names := func(p pattern) bool { return slices.Contains(strings.Split(p.glob, "/"), reserved) }
	if top, _, nested := strings.Cut(path, "/"); nested {
		if class := c.Class(top); class != nil {
			return class, class.Excludes(path) || reserved != "" && !slices.ContainsFunc(c.patterns, func(p pattern) bool {
				return p.class == top && names(p) && doublestar.MatchUnvalidated(p.glob, path)
			})
		}
	}
	for _, p := range c.patterns {
		if (reserved == "" || names(p)) && doublestar.MatchUnvalidated(p.glob, path) {
			class := c.Class(p.class)
			return class, class.Excludes(path)
		}
	}
	return nil, false
}

// reservedPart returns the part of a path that marks it as the file system's
// own, or as there to keep a directory; "" if none does. Only a pattern that
// spells that part out takes the file.
func reservedPart(path string) string {
	switch path {
	case "aquota.user", "aquota.group", "aquota.project", "quota.user", "quota.group":
		return path
	}
	for more := true; more; {
		var part string
		part, path, more = strings.Cut(path, "/")
		if more && (part == "lost+found" || part == ".snapshot" || part == ".zfs") || !more && part == ".keep" {
			return part
		}
	}
	return ""
}

// Excludes reports whether one of the class's exclusions matches path, or a directory above it.
func (c *Class) Excludes(path string) bool { return matchAny(c.excludedTrees, path) }

func matchAny(globs []string, path string) bool {
	return slices.ContainsFunc(globs, func(glob string) bool { return doublestar.MatchUnvalidated(glob, path) })
}

type pattern struct{ glob, class string }

// newPattern narrows a trailing "/**" to what lies inside the tree. As written,
// "cam*/**" would also claim a file named "camera-notes.txt" beside it.
func newPattern(glob, class string) pattern {
	if strings.HasSuffix(glob, "/**") {
		glob += "/*"
	}
	return pattern{glob, class}
}

// addPatterns checks a class's match and exclude, and puts them in force.
func (d *document) addPatterns(c *Config, key string, class *Class, s classSection) {
	class.Exclude = d.patterns(key+".exclude", s.Exclude, "**/init.mp4")
	for _, written := range s.Match {
		glob, negated := strings.CutPrefix(written, "!")
		d.patterns(key+".match", []string{glob}, "cam*/**")
		if negated {
			class.Exclude = append(class.Exclude, glob)
		} else {
			c.patterns = append(c.patterns, newPattern(glob, class.Name))
		}
	}
	for _, glob := range class.Exclude {
		// This matches what glob does, too.
		class.excludedTrees = append(class.excludedTrees, strings.TrimSuffix(glob, "/**")+"/**")
	}
}

// patterns checks a list of patterns, and returns a copy.
func (d *document) patterns(key string, globs []string, example string) []string {
	for _, glob := range globs {
		switch {
		case strings.HasPrefix(glob, "!"):
			d.fail(key, `pattern %q cannot be negated here; leave out the "!", or write '\!' for a name that starts with one`, glob)
		case !doublestar.ValidatePattern(glob) || !fs.ValidPath(glob):
			d.fail(key, "pattern %q will not do; write it relative to the vat, with no slash at either end, like %q", glob, example)
		}
	}
	return slices.Clone(globs)
}
