package config

import (
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"
)

// defaultKeepDirs keeps a directory for each camera or host.
const defaultKeepDirs = 1

// keptDepth is KeptDepth but for bundles.
func (c *Config) keptDepth(path string) int {
	class, _ := c.claimant(path)
	if class == nil { // the file was given a class by hand
		return 1 + defaultKeepDirs
	}
	i := slices.IndexFunc(c.patterns, func(p pattern) bool { return p.class == class.Name && doublestar.MatchUnvalidated(p.glob, path) })
	if i < 0 || strings.HasPrefix(path, class.Name+"/") {
		return 1 + class.KeepDirs
	}
	return max(rootDepth(c.patterns[i].glob, path)+class.KeepDirs, 1)
}

// KeptDepth says how many of the directories above the file at path, counted from
// the top of the vat, stay when they are empty. A bundle's own directory goes with it.
func (c *Config) KeptDepth(path string) int {
	depth := c.keptDepth(path)
	if class, _ := c.claimant(path); class != nil {
		if bundle, found := class.BundleOf(path); found {
			return min(depth, strings.Count(bundle, "/"))
		}
	}
	return depth
}

// rootDepth is the depth of the root of the tree in which glob has matched path: the
// directories that glob spells out before any wildcard, or else the one at the top.
func rootDepth(glob, path string) int {
	if strings.HasPrefix(glob, "**") {
		return 0
	}
	fixed := glob[:strings.IndexAny(glob+"*", "*?[")]
	root, found := outermost([]string{fixed[:max(strings.LastIndexByte(fixed, '/'), 0)]}, path)
	if !found {
		return 1
	}
	return 1 + strings.Count(root, "/")
}
