package mount

import (
	"path"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/vat"
)

// maxExtensions is how many endings of main files are remembered. A recorder uses one or two.
const maxExtensions = 8

// fellows finds the vat that has the rest of a new file's bundle, or its main file or sidecars.
// It asks the disks, since the daemon may be gone, and its index is a moment behind.
type fellows struct {
	mu sync.Mutex
	// extensions are those of recent main files. Trying them saves listing a directory.
	extensions []string
}

// find returns nil if the file has no fellows yet.
func (f *fellows) find(branches []*branch, kin rules.Kinship, file string) *branch {
	class := kin.Sidecars
	if kin.Bundle != "" {
		return bundleHome(branches, kin.Bundle)
	} else if class == nil {
		return nil
	}
	stem, isSidecar := class.SidecarStem(file)
	stems, mains := []string{stem}, []string{stem}
	f.mu.Lock()
	if extension := path.Ext(file); !isSidecar {
		stems, mains = []string{file, strings.TrimSuffix(file, extension)}, nil
		if !slices.Contains(f.extensions, extension) {
			f.extensions = append([]string{extension}, f.extensions[:min(len(f.extensions), maxExtensions-1)]...)
		}
	} else {
		for _, extension := range f.extensions {
			mains = append(mains, stem+extension)
		}
	}
	f.mu.Unlock()
	var sidecars []string
	for _, stem := range stems {
		for _, suffix := range class.Sidecars {
			sidecars = append(sidecars, stem+suffix)
		}
	}
	if b := firstWith(branches, append(mains, sidecars...)); b != nil || !isSidecar {
		return b
	}
	dir, _ := vat.Split(file)
	names, _ := list(branches, dir, nil) // what cannot be listed has no fellows to offer
	for _, l := range names {
		if l.kind != unix.DT_DIR && strings.HasPrefix(l.name, path.Base(stem)) && class.IsSidecarOf(file, vat.Join(dir, l.name)) {
			return branches[l.vat]
		}
	}
	return nil
}

// firstWith returns the vat that has the earliest of the files.
func firstWith(branches []*branch, files []string) (best *branch) {
	earliest := len(files)
	for _, a := range each(branches, look, func(_ *branch, root int) (int, error) {
		return slices.IndexFunc(files, func(file string) bool {
			st, err := statPath(root, file)
			return err == nil && st.IsRegular()
		}), nil
	}) {
		if a.err == nil && a.value >= 0 && a.value < earliest {
			best, earliest = a.on, a.value
		}
	}
	return best
}

// bundleHome returns the vat that has a bundle's directory; of several, the one with most in it.
func bundleHome(branches []*branch, dir string) (best *branch) {
	var homes []*branch
	for _, a := range statEach(branches, dir) {
		if a.err == nil && a.value.IsDir() {
			homes = append(homes, a.on)
		}
	}
	if len(homes) == 1 {
		return homes[0]
	}
	most := -1
	for _, b := range homes {
		if names, _ := list([]*branch{b}, dir, nil); len(names) > most {
			best, most = b, len(names)
		}
	}
	return best
}
