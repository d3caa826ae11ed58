package config

import (
	"strings"

	"github.com/bmatcuk/doublestar/v4"
)

// ClassOf names the class of the file at path, relative to its vat, or returns
// "". A class's own directory wins; after that the first matching pattern does.
func (c *Config) ClassOf(path string) string {
	if top, _, nested := strings.Cut(path, "/"); nested {
		if class := c.Class(top); class != nil {
			return class.Name
		}
	}
	for _, p := range c.patterns {
		if doublestar.MatchUnvalidated(p.glob, path) {
			return p.class
		}
	}
	return ""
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
