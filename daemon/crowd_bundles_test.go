package daemon

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// In a cast with bundles, each of the first tin files is a directory with two members.
// The history takes it for one file, so that every check applies to it as a whole.

var crowdMembers = []string{"first", "second"}

func addBundles(config string) string {
	return strings.Replace(config, `name = "tin"`, "name = \"tin\"\nbundles = [\"tin/*\"]", 1)
}

func (h *history) isBundle(class crowdClass) bool { return h.bundles && class == classTin }

// objectOf returns the bundle that path lies in, or else path.
func objectOf(path string) string {
	if strings.Count(path, "/") == 2 {
		return filepath.Dir(path)
	}
	return path
}

// writeBundle makes one that takes up size with its directory. Its first member is far older than it.
func (c *crowd) writeBundle(vat, path string, file crowdFile) {
	var dir unix.Stat_t
	full := c.b.path(vat + "/" + path)
	must(c.t, errors.Join(os.Mkdir(full, 0o755), unix.Stat(full, &dir)))
	sizes, ages := []int64{crowdBlock, file.size - crowdBlock - dir.Blocks*512}, []time.Duration{2000*day - file.age, file.age}
	for i, name := range crowdMembers {
		date := time.Now().Add(-ages[i])
		must(c.t, errors.Join(os.WriteFile(full+"/"+name, make([]byte, sizes[i]), 0o644), os.Chtimes(full+"/"+name, date, date)))
	}
	c.watch(c.b.dir, vat, path)
}

// observeBundle takes the events that only bundles have, and reports whether e was one.
func (h *history) observeBundle(e unix.InotifyEvent, in watchedDir, path string) bool {
	bundle := h.present[[2]string{in.vat, objectOf(path)}]
	switch {
	case strings.Contains(in.dir, "/"):
		if e.Mask&(unix.IN_DELETE|unix.IN_MOVED_FROM) != 0 && bundle != nil && bundle.from == 0 {
			h.fault("half", "%s has gone while readers could see its bundle", path)
		}
	case e.Mask&unix.IN_ISDIR == 0:
		return false
	case e.Mask&unix.IN_MOVED_FROM != 0 && bundle != nil: // out of sight, which is how a bundle is deleted
		how := unlinked
		if len(h.copies(path)) > 1 {
			how = leftToCopy
		}
		h.leave(bundle, how)
		h.setAside[[2]string{in.vat, path}] = bundle
	case e.Mask&unix.IN_MOVED_TO != 0 && h.setAside[[2]string{in.vat, path}] != nil && h.window(h.setAside[[2]string{in.vat, path}].to).has(h.clock):
		back := h.setAside[[2]string{in.vat, path}] // in the same batch, since a member was opened meanwhile
		back.to, back.fate, h.present[[2]string{in.vat, path}] = never, stillThere, back
	default:
		return false
	}
	return true
}

// wholeObjects turns the paths on the disks into those of objects, and finds bundles that lack a member.
func (c *crowd) wholeObjects(found []string) (objects []string) {
	for _, full := range found {
		vat, path, _ := strings.Cut(full, "/")
		object := vat + "/" + objectOf(path)
		objects = append(objects, object)
		if object != full && slices.ContainsFunc(crowdMembers, func(name string) bool { return !slices.Contains(found, object+"/"+name) }) {
			c.complain("half", "%s lacks a member", object)
		}
	}
	return objects
}

// holdsAMember holds one file of a bundle that is about to be deleted.
func holdsAMember(a *actor) {
	if r := a.soonToGo("a", 4); r != nil {
		member := r.path + "/" + crowdMembers[a.IntN(len(crowdMembers))]
		if g := a.hold(member); g != nil {
			a.awaitTurns(a.IntN(8))
			a.release(g, member)
		}
	}
}

// opensAMember has one open for writing.
func opensAMember(a *actor) {
	if r := a.soonToGo("a", 4); r != nil && r.from == 0 {
		defer a.open(r.path + "/" + crowdMembers[a.IntN(len(crowdMembers))])()
	}
	a.awaitTurns(1 + a.IntN(8))
}
