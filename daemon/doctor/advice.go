package doctor

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/vatd-project/vatd/daemon/config"
)

// classAdvice is what one class lacks.
type classAdvice struct {
	found  map[string]string   // a directory with each layout, by the layout's name
	values map[string][]string // by key
}

// advise spells out what the layouts need and the configuration lacks. Each
// line has the key's present values too, so that it can replace the old one.
func advise(cfg *config.Config, layouts []layout) (lines []string) {
	byClass := map[string]classAdvice{}
	for _, l := range layouts {
		name := cfg.ClassOf(l.data)
		for _, n := range l.needs {
			if n.metBy(cfg, cfg.Class(name)) {
				continue
			}
			a, begun := byClass[name]
			if !begun {
				a = classAdvice{map[string]string{}, map[string][]string{}}
				byClass[name] = a
			}
			if a.found[l.name] == "" {
				a.found[l.name] = l.dir
			}
			a.values[n.key] = append(a.values[n.key], n.value)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(byClass)) {
		lines = append(lines, byClass[name].lines(cfg.Class(name))...)
	}
	return lines
}

// metBy reports whether the configuration already gives what is needed. class is that of the layout's data, or nil.
func (n need) metBy(cfg *config.Config, class *config.Class) (met bool) {
	switch {
	case class == nil:
	case n.key == "exclude":
		met = cfg.ClassOf(n.file) == "" && (strings.HasPrefix(n.value, "**/") || cfg.ClassOf(n.file+"/"+anyName) == "") // it may be a directory
	case n.key == "bundles":
		_, met = class.BundleOf(n.file)
	default:
		_, met = class.SidecarStem(n.file)
		met = met || class.Excludes(n.file)
	}
	return met
}

func (a classAdvice) lines(class *config.Class) []string {
	lines := []string{""}
	for _, name := range slices.Sorted(maps.Keys(a.found)) {
		lines = append(lines, fmt.Sprintf("found %s, as in %q", name, a.found[name]))
	}
	present := map[string][]string{}
	if class == nil {
		lines = append(lines, "these files are of no class, and stay; a class that is to take them needs:")
	} else {
		lines = append(lines, fmt.Sprintf("deleting their files one by one would break them; in class %s, set:", class.Name))
		exclude := slices.DeleteFunc(slices.Clone(class.Exclude), func(glob string) bool { return slices.Contains(class.Match, "!"+glob) })
		present = map[string][]string{"exclude": exclude, "bundles": class.Bundles, "sidecars": class.Sidecars}
	}
	for _, key := range slices.Sorted(maps.Keys(a.values)) {
		values := slices.Concat(present[key], slices.Compact(slices.Sorted(slices.Values(a.values[key]))))
		for i, value := range values {
			quoted, _ := json.Marshal(value) // a string always encodes, and in a form that TOML reads
			values[i] = string(quoted)
		}
		lines = append(lines, fmt.Sprintf("  %s = [%s]", key, strings.Join(values, ", ")))
	}
	return lines
}
