package vat

import (
	"errors"
	"fmt"
	"strings"
)

const (
	maxName = 255
	// MaxPath is the longest path that may be written, in bytes.
	MaxPath = 4000
)

// CheckPath says what is wrong with a path that comes from a user.
func CheckPath(path string) error {
	if len(path) > MaxPath {
		return fmt.Errorf("the name is over the limit of %d bytes; shorten it", MaxPath)
	}
	for name := range strings.SplitSeq(path, "/") {
		if len(name) > maxName {
			return fmt.Errorf("a part of the name is over the limit of %d bytes; shorten it", maxName)
		} else if !plainName(name) || strings.ContainsRune(name, 0) {
			return fmt.Errorf(`name %q will not do; use a relative path with no empty, "." or ".." part`, path)
		}
	}
	if Within(path, ownDir) {
		return errors.New(ownDir + " is vatd's own directory; name something else")
	}
	return nil
}

func plainName(name string) bool { return name != "" && name != "." && name != ".." }

// Split parts a path at its last slash. The root is "".
func Split(path string) (dir, name string) {
	slash := strings.LastIndexByte(path, '/')
	return path[:max(slash, 0)], path[slash+1:]
}

// Join undoes Split.
func Join(dir, name string) string {
	if dir == "" {
		return name
	}
	return dir + "/" + name
}

// Within reports whether path is dir or lies below it.
func Within(path, dir string) bool {
	return dir == "" || strings.HasPrefix(path, dir) && (len(path) == len(dir) || path[len(dir)] == '/')
}
