package released

import (
	"cmp"
	"go/types"
	"maps"
	"reflect"
	"slices"
	"strings"
)

// A field is a member of a struct as an encoder sees it.
type field struct {
	name string
	typ  types.Type
}

// fieldsOf lists the fields of a struct in one format, with those of embedded structs.
func fieldsOf(t types.Type, format string) (fields []field) {
	if pointer, ok := t.(*types.Pointer); ok {
		t = pointer.Elem()
	}
	s, ok := t.Underlying().(*types.Struct)
	if !ok {
		return nil
	}
	for i := range s.NumFields() {
		f := s.Field(i)
		tag := reflect.StructTag(s.Tag(i)).Get(format)
		name, _, _ := strings.Cut(tag, ",")
		if f.Embedded() && name == "" {
			fields = append(fields, fieldsOf(f.Type(), format)...)
		} else if f.Exported() && tag != "-" {
			fields = append(fields, field{cmp.Or(name, f.Name()), f.Type()})
		}
	}
	return fields
}

// isEncoded reports whether t is a struct made for the format: it has a tag of its
// own, or consists of such structs. One that merely embeds a message is not.
func isEncoded(t types.Type, format string) bool {
	s, ok := t.Underlying().(*types.Struct)
	if !ok {
		return false
	}
	allEmbedded := s.NumFields() > 0
	for i := range s.NumFields() {
		if reflect.StructTag(s.Tag(i)).Get(format) != "" {
			return true
		}
		allEmbedded = allEmbedded && s.Field(i).Embedded() && isEncoded(s.Field(i).Type(), format)
	}
	return allEmbedded
}

// shape describes a type's JSON, such as "[]number", and returns the type of its elements.
func shape(t types.Type) (string, types.Type) {
	for _, method := range []string{"MarshalJSON", "MarshalText"} {
		if found, _, _ := types.LookupFieldOrMethod(t, true, nil, method); found != nil {
			return "string", types.Typ[types.String]
		}
	}
	prefix := ""
	switch u := t.Underlying().(type) {
	case *types.Basic:
		if u.Info()&types.IsNumeric != 0 {
			return "number", t
		}
		return u.Name(), t
	case *types.Map:
		prefix, t = "{}", u.Elem()
	case *types.Pointer:
		t = u.Elem()
	case interface{ Elem() types.Type }:
		prefix, t = "[]", u.Elem()
	default:
		return "object", t
	}
	rest, element := shape(t)
	return prefix + rest, element
}

// addJSONFields adds "json TYPE FIELD SHAPE" for all that the API, the peers, the
// commands and the stored records encode.
func addJSONFields(names nameSet, src *source) {
	var add func(owner, prefix string, t types.Type)
	add = func(owner, prefix string, t types.Type) {
		for _, f := range fieldsOf(t, "json") {
			form, element := shape(f.typ)
			names.add("json", owner, prefix+f.name, form)
			if _, named := types.Unalias(element).(*types.Named); !named || !isEncoded(element, "json") { // it has no lines of its own
				add(owner, prefix+f.name+".", element)
			}
		}
	}
	for _, t := range src.namedTypes() {
		if isEncoded(t, "json") {
			add(shortName(t), "", t)
		}
	}
}

// followRenamedTypes lets a type be renamed or moved, as its name is not in its JSON.
// Its successor has all its fields, and is either new or had just the same ones.
func followRenamedTypes(found, released nameSet) {
	before, after := jsonByType(released), jsonByType(found)
	for old, wanted := range before {
		if after[old] != nil {
			continue
		}
		for name, fields := range after {
			lacks := slices.ContainsFunc(wanted, func(f string) bool { return !slices.Contains(fields, f) })
			if !lacks && (before[name] == nil || slices.Equal(before[name], wanted)) {
				for _, f := range wanted {
					found.add("json", old, f)
				}
			}
		}
	}
}

func jsonByType(names nameSet) map[string][]string {
	fields := map[string][]string{}
	for _, words := range names.of("json") {
		fields[words[0]] = append(fields[words[0]], words[1]+" "+words[2])
	}
	return fields
}

// addConfigKeys adds "config KEY" for each key of a TOML file, by its whole path.
func addConfigKeys(names nameSet, src *source) {
	files := map[types.Type]bool{}
	for _, t := range src.namedTypes() {
		if isEncoded(t, "toml") {
			files[t] = true
		}
	}
	for t := range maps.Clone(files) {
		for _, f := range fieldsOf(t, "toml") {
			_, section := shape(f.typ)
			delete(files, section)
		}
	}
	var add func(prefix string, t types.Type)
	add = func(prefix string, t types.Type) {
		for _, f := range fieldsOf(t, "toml") {
			names.add("config", prefix+f.name)
			_, element := shape(f.typ)
			add(prefix+f.name+".", element)
		}
	}
	for t := range files {
		add("", t)
	}
}
