package doctor

import (
	"io/fs"
	"regexp"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"
)

const (
	// anyName stands for a name that no pattern spells out: only a wildcard matches it.
	anyName = "\uE000"
	// maxSamples is far more than a pattern that a person writes gives.
	maxSamples = 4096
)

var negatedSet = regexp.MustCompile(`\[[!^]([^]\n]+)]`)

// samplePaths spells a pattern out in each of its shapes: every alternative, and every
// wildcard both short and long. Other patterns that take all of these take whatever it
// matches. The other patterns' sets may rule single characters out, so those are tried too.
// It returns nil if there are too many.
func samplePaths(glob string, others []string) []string {
	letters := []string{anyName}
	for _, set := range negatedSet.FindAllStringSubmatch(strings.Join(others, "\n"), -1) {
		letters = append(letters, strings.Split(set[1], "")...)
	}
	var paths []string
	var spell func(done, rest string)
	spell = func(done, rest string) {
		if len(paths) > maxSamples {
			return
		} else if rest == "" {
			paths = append(paths, done)
			return
		} else if rest[0] == '{' {
			alternatives, after := splitBraces(rest)
			for _, a := range alternatives {
				spell(done, a+after)
			}
			return
		}
		texts, after := firstTerm(rest, letters, done == "" || strings.HasSuffix(done, "/"))
		for _, text := range texts {
			spell(done+text, after)
		}
	}
	spell("", glob)
	if len(paths) > maxSamples {
		return nil
	}
	return slices.DeleteFunc(paths, func(path string) bool { return !fs.ValidPath(path) })
}

// firstTerm returns texts that the start of a pattern matches, and the rest of it.
func firstTerm(glob string, letters []string, startsName bool) (texts []string, rest string) {
	const deep = 8 // more levels than a pattern spells out with single stars
	one, many := anyName+"/", strings.Repeat(anyName+"/", deep)
	names := append([]string{strings.Repeat(anyName, deep)}, letters...)
	switch {
	case startsName && glob == "**":
		return append(names, one+anyName, many+anyName), ""
	case startsName && strings.HasPrefix(glob, "**/"):
		return []string{"", one, many}, glob[len("**/"):]
	case glob[0] == '*':
		return append(names, ""), strings.TrimLeft(glob, "*")
	case glob[0] == '?':
		return letters, glob[1:]
	case glob[0] == '\\' && len(glob) > 1:
		return []string{glob[1:2]}, glob[2:]
	case glob[0] == '[':
		for end := range len(glob) {
			if glob[end] == ']' && doublestar.ValidatePattern(glob[:end+1]) {
				return membersOf(glob[:end+1], letters), glob[end+1:]
			}
		}
	}
	return []string{glob[:1]}, glob[1:]
}

// membersOf returns the characters that a set like [a-z] names and holds, or one that it does not rule out.
func membersOf(set string, letters []string) (members []string) {
	for _, c := range strings.Join(letters, "") + set {
		if doublestar.MatchUnvalidated(set, string(c)) {
			members = append(members, string(c))
		}
	}
	return members
}

// splitBraces takes apart the {a,b} that a pattern starts with.
func splitBraces(glob string) (alternatives []string, rest string) {
	depth, start := 0, 1
	for i := 0; i < len(glob); i++ {
		switch glob[i] {
		case '\\':
			i++
		case '{':
			depth++
		case ',':
			if depth == 1 {
				alternatives, start = append(alternatives, glob[start:i]), i+1
			}
		case '}':
			depth--
			if depth == 0 {
				return append(alternatives, glob[start:i]), glob[i+1:]
			}
		}
	}
	return nil, ""
}
