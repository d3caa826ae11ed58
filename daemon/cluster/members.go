package cluster

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Node is a member of the cluster, as it last described itself.
type Node struct {
	Name    string `json:"name"`
	Address string `json:"address"`
	Vats    []Vat  `json:"vats"`
	// Alive says whether the node holds its lease.
	Alive bool `json:"-"`
}

// Vat is what other nodes need to know of a vat between epochs.
type Vat struct {
	Name string `json:"name"`
	// Open says whether the vat takes new data; State is the word that status shows.
	Open   bool     `json:"open"`
	State  string   `json:"state"`
	Path   string   `json:"path"`
	Labels []string `json:"labels,omitempty"`
	// Mount is where other nodes see Path, if they do.
	Mount string `json:"mount,omitempty"`
	// Capacity is in bytes, and may be rounded up.
	Capacity int64 `json:"capacity,omitempty"`
}

// Members is the cluster at one moment. It is shared: do not change it.
type Members struct {
	// Nodes lists every node that has joined and was not forgotten, oldest first.
	Nodes []Node
	// Conflicts describes, a sentence each, what the live nodes disagree on.
	Conflicts []string
}

// Fingerprints holds, by class name, a short text that differs when the definitions do.
type Fingerprints map[string]string

func (f Fingerprints) digest() string {
	h := sha256.New()
	for _, name := range slices.Sorted(maps.Keys(f)) {
		fmt.Fprintf(h, "%q%q", name, f[name])
	}
	return fmt.Sprintf("%x", h.Sum(nil)[:12])
}

// record is a node's lasting key.
type record struct {
	Node
	// Lease ties the record to the claim under which it was written.
	Lease int64 `json:"lease"`
	// Classes is the digest of the node's Fingerprints.
	Classes string `json:"classes"`

	joined int64 // the revision that created the key
}

// claim is a running process's bid for a node name.
type claim struct {
	Name    string `json:"name"`
	Address string `json:"address"`
	// Epoch is that of the plan which the process had. Numbering goes on above
	// it, also when etcd has lost its data or the node used to stand alone.
	Epoch uint64 `json:"epoch"`

	lease, made int64
}

// nameConflicts finds node names claimed from several addresses. Two claims from
// one address are a restart, and last until the old lease ends.
func nameConflicts(claims []claim) []string {
	addresses := map[string][]string{}
	for _, c := range claims {
		if !slices.Contains(addresses[c.Name], c.Address) {
			addresses[c.Name] = append(addresses[c.Name], c.Address)
		}
	}
	return namesUsedTwice(addresses, "node name %q is used at %s; only the first is a member, so rename the others")
}

func vatConflicts(live []record) []string {
	owners := map[string][]string{}
	for _, r := range live {
		for _, v := range r.Vats {
			owners[v.Name] = append(owners[v.Name], r.Name)
		}
	}
	return namesUsedTwice(owners, "vat name %q is used on nodes %s; only the first is planned for, so rename the others")
}

func namesUsedTwice(users map[string][]string, format string) []string {
	var conflicts []string
	for name, by := range users {
		if len(by) > 1 {
			conflicts = append(conflicts, fmt.Sprintf(format, name, list(by)))
		}
	}
	slices.Sort(conflicts)
	return conflicts
}

// classConflicts compares each group of like nodes with that of the oldest
// node, whose values the plan uses. known holds the fingerprints by digest.
func classConflicts(live []record, known map[string]Fingerprints) []string {
	var digests []string
	nodes := map[string][]string{}
	for _, r := range live {
		if nodes[r.Classes] == nil {
			digests = append(digests, r.Classes)
		}
		nodes[r.Classes] = append(nodes[r.Classes], r.Name)
	}
	var conflicts []string
	for i := 1; i < len(digests); i++ {
		conflict := fmt.Sprintf("classes on %s differ from those on %s", list(nodes[digests[i]]), list(nodes[digests[0]]))
		base, haveBase := known[digests[0]]
		if other, haveOther := known[digests[i]]; haveBase && haveOther {
			conflict += ": " + differences(base, other)
		}
		conflicts = append(conflicts, conflict)
	}
	return conflicts
}

func differences(base, other Fingerprints) string {
	var found []string
	for name, fingerprint := range other {
		if want, shared := base[name]; !shared {
			found = append(found, name+" (added)")
		} else if fingerprint != want {
			found = append(found, name+" (changed)")
		}
	}
	for name := range base {
		if _, shared := other[name]; !shared {
			found = append(found, name+" (absent)")
		}
	}
	slices.Sort(found)
	return list(found)
}

// list joins names for a message, and counts those beyond the first few.
func list(names []string) string {
	const shown = 8
	if len(names) > shown {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:shown], ", "), len(names)-shown)
	}
	return strings.Join(names, ", ")
}
