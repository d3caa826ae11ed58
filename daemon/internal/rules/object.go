package rules

import (
	"cmp"
	"path"
	"slices"
	"strings"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/store"
)

// Grouping reports whether any class makes one object of several files.
func Grouping(cfg *config.Config) bool {
	for i := range cfg.Classes {
		if len(cfg.Classes[i].Bundles) > 0 || len(cfg.Classes[i].Sidecars) > 0 {
			return true
		}
	}
	return false
}

// A Kinship says, from a path alone, where the other files of its object would be.
// The zero Kinship is that of a file that stands alone.
type Kinship struct {
	// Bundle is the directory that it is in, if that is one object.
	Bundle string
	// Sidecars is its class, if it is in no bundle and the class has sidecars.
	Sidecars *config.Class
}

// KinshipOf goes by the configuration and not by pins, so that another class does not break an object up.
// A bundle takes in every file below it, even those that its class does not.
// A path that ends in a slash stands for any file in that directory.
func KinshipOf(cfg *config.Config, file string) (k Kinship) {
	if !Grouping(cfg) {
		return k
	}
	top, _, _ := strings.Cut(file, "/")
	owner := cfg.Class(top)
	for i := range cfg.Classes {
		if class := &cfg.Classes[i]; owner == nil || owner.Name == class.Name {
			if dir, found := class.BundleOf(file); found && (k.Bundle == "" || len(dir) < len(k.Bundle)) {
				k.Bundle = dir
			}
		}
	}
	if k.Bundle != "" || strings.HasSuffix(file, "/") {
		return k
	}
	if class := cfg.Class(cfg.ClassOf(file)); class != nil && len(class.Sidecars) > 0 {
		k.Sidecars = class
	}
	return k
}

// BundleAround returns the bundle that dir is or lies in; "" if there is none.
func BundleAround(cfg *config.Config, dir string) string { return KinshipOf(cfg, dir+"/").Bundle }

// Alone reports whether the file can have no fellows.
func (k Kinship) Alone() bool { return k == Kinship{} }

// Stem is what the paths of a file's sidecars, or of its main files, start with.
func (k Kinship) Stem(file string) string {
	if stem, isSidecar := k.Sidecars.SidecarStem(file); isSidecar {
		return stem
	}
	if stem := strings.TrimSuffix(file, path.Ext(file)); stem != "" && !strings.HasSuffix(stem, "/") {
		return stem
	}
	return file
}

// IsMain reports whether a file is one that sidecars go with.
func (k Kinship) IsMain(file string) bool {
	_, isSidecar := k.Sidecars.SidecarStem(file)
	return !isSidecar
}

// Joins reports whether other is a sidecar of file, or its main file.
func (k Kinship) Joins(cfg *config.Config, file, other string) bool {
	return (k.Sidecars.IsSidecarOf(file, other) || k.Sidecars.IsSidecarOf(other, file)) && cfg.ClassOf(other) == k.Sidecars.Name
}

// MayJoin reports whether two files of the class are one object, or will be once their main file has come.
func (k Kinship) MayJoin(file, other string) bool {
	if k.IsMain(file) || k.IsMain(other) {
		return k.Sidecars.IsSidecarOf(file, other) || k.Sidecars.IsSidecarOf(other, file)
	}
	return file != other && (k.Stem(file) == k.Stem(other) || k.Sidecars.IsSidecarOf(file, k.Stem(other)) || k.Sidecars.IsSidecarOf(other, k.Stem(file)))
}

// Keys are words of which a file has one in common with each file that it joins; none if it stands alone.
func (k Kinship) Keys(file string) []string {
	if k.Bundle != "" {
		return []string{k.Bundle}
	} else if k.Sidecars != nil {
		return []string{k.Stem(file), file}
	}
	return nil
}

// LockName is the same for all files of an object, and perhaps for others. No file has it as its path.
func (k Kinship) LockName(file string) string {
	if k.Bundle != "" {
		return k.Bundle + "/"
	}
	dir, name := path.Split(k.Stem(file))
	name, _, _ = strings.Cut(name, ".")
	return dir + name + "/"
}

// SidecarPaths lists the paths that a file's sidecars could have.
func (k Kinship) SidecarPaths(cfg *config.Config, main string) (paths []string) {
	for _, stem := range slices.Compact([]string{main, k.Stem(main)}) {
		for _, suffix := range k.Sidecars.Sidecars {
			if k.IsMain(main) && k.Joins(cfg, main, stem+suffix) {
				paths = append(paths, stem+suffix)
			}
		}
	}
	return paths
}

// An Object is files that are aged, kept, moved and deleted as one.
type Object struct {
	Kinship
	// Members has main files before sidecars.
	Members []store.File
}

// ObjectOf reads from an index the object that a file is a member of, or would be.
func ObjectOf(cfg *config.Config, ix *store.Index, file string) (o Object, err error) {
	o.Kinship = KinshipOf(cfg, file)
	if o.Bundle != "" {
		o.Members, err = ix.Below(o.Bundle)
		return o, err
	} else if o.Sidecars == nil {
		return o, nil
	}
	// Two main files can share a sidecar, and are then one object.
	for todo := []string{file}; len(todo) > 0; todo = todo[1:] {
		near, err := o.near(cfg, ix, todo[0])
		if err != nil {
			return o, err
		}
		for _, f := range near {
			if (f.Path == todo[0] || o.Joins(cfg, todo[0], f.Path)) && !o.Has(f.Path) {
				o.Members = append(o.Members, f)
				if f.Path != file {
					todo = append(todo, f.Path)
				}
			}
		}
	}
	rank := map[bool]int{false: 1}
	slices.SortFunc(o.Members, func(a, b store.File) int {
		return cmp.Or(rank[o.IsMain(a.Path)]-rank[o.IsMain(b.Path)], strings.Compare(a.Path, b.Path))
	})
	return o, nil
}

// near returns a file and some others, among which are all that it joins. A main file's sidecars are
// looked up by name, since a whole directory may share its stem, as seg.00001 and seg.00002 do.
func (k Kinship) near(cfg *config.Config, ix *store.Index, file string) ([]store.File, error) {
	if !k.IsMain(file) {
		return ix.Starting(k.Stem(file))
	}
	paths := append(k.SidecarPaths(cfg, file), file)
	files, err := ix.GetAll(len(paths), func(i int) string { return paths[i] })
	return slices.DeleteFunc(files, func(f store.File) bool { return f.Path == "" }), err
}

// Has reports whether the file at that path is a member.
func (o Object) Has(file string) bool {
	return slices.ContainsFunc(o.Members, func(f store.File) bool { return f.Path == file })
}

// Name is the bundle's directory, or else the main file. The object must have a member.
func (o Object) Name() string { return cmp.Or(o.Bundle, o.Members[0].Path) }

// Bytes is what its members take up.
func (o Object) Bytes() (sum int64) {
	for _, f := range o.Members {
		sum += f.Bytes
	}
	return sum
}

// Shared returns the members as they are to be treated: with the date
// of the newest, held if any is, and sidecars in their main file's class. own gives a file's label by itself.
func (o Object) Shared(cfg *config.Config, own func(*config.Config, string) store.Label) []store.File {
	if len(o.Members) == 0 {
		return nil
	}
	members := slices.Clone(o.Members)
	date, held, mixed := members[0].OwnDate(), false, false
	for i := range members {
		f := &members[i]
		label := own(cfg, f.Path)
		f.Class = label.Class
		if o.Sidecars != nil && f.Class != "" && !o.IsMain(f.Path) {
			f.Class = members[0].Class
		}
		date, held, mixed = max(date, f.OwnDate()), held || label.Held, mixed || f.Class != members[0].Class
	}
	for i := range members {
		f := &members[i]
		f.Held, f.Mixed = held, mixed && f.Class != ""
		f.ShareDate(date)
	}
	return members
}
