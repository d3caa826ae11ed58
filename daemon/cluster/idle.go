package cluster

import (
	"context"
	"fmt"
	"maps"
	"slices"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// A node may know thousands of classes and use few. Those that it neither stores
// nor takes in are idle there, and all that the leader needs to hear of them is
// which vats would accept them: a bit each, by position in the leader's classTable.
//
// The leader offers that by writing its table's digest as the value of roundKey.
// One of the first release writes nothing there, and gets every class listed.

// classTable is a leader's classes, in order of name.
type classTable struct {
	digest       string
	names        []string
	fingerprints Fingerprints
}

func newClassTable(classes Fingerprints) *classTable {
	return &classTable{classes.digest(), slices.Sorted(maps.Keys(classes)), classes}
}

// idleClasses is what a report says of the classes that it leaves out.
type idleClasses struct {
	Table   string            // the digest of the classTable
	Accepts map[string][]byte // by vat, a bit for each class of the table
}

const bitsPerByte = 8

// withoutIdle takes the idle classes out of a report. One that the node's own
// classes define otherwise than the table stays.
func (t *classTable) withoutIdle(r Report, own Fingerprints) (Report, idleClasses) {
	stored := map[string]bool{}
	for _, v := range r.Vats {
		for _, row := range v.Stored {
			stored[row.Class] = true
		}
	}
	idle := idleClasses{Table: t.digest, Accepts: map[string][]byte{}}
	var listed []ClassReport
	for _, c := range r.Classes {
		used := stored[c.Name] || c.StoredBytes != 0 || c.Incoming != 0 || c.ReadLoad != 0
		at, shared := slices.BinarySearch(t.names, c.Name)
		if used || !shared || own[c.Name] != t.fingerprints[c.Name] {
			listed = append(listed, c)
			continue
		}
		for _, vat := range c.Vats {
			if idle.Accepts[vat] == nil {
				idle.Accepts[vat] = make([]byte, len(t.names)/bitsPerByte+1)
			}
			idle.Accepts[vat][at/bitsPerByte] |= 1 << (at % bitsPerByte)
		}
	}
	r.Classes = listed
	return r, idle
}

// restoreIdle puts back into each report the idle classes that its vats accept.
// Their values are those of the first report that lists them; the leader's lists all.
func (t *classTable) restoreIdle(reports []Report, idle []idleClasses) {
	listed := map[string]ClassReport{}
	for _, r := range slices.Backward(reports) {
		for _, c := range r.Classes {
			listed[c.Name] = c
		}
	}
	for i := range reports {
		if idle[i].Table != t.digest { // a late report may have been made for another leader
			continue
		}
		for at, name := range t.names {
			var vats []string
			for _, v := range reports[i].Vats {
				if bits := idle[i].Accepts[v.Name]; at/bitsPerByte < len(bits) && bits[at/bitsPerByte]&(1<<(at%bitsPerByte)) != 0 {
					vats = append(vats, v.Name)
				}
			}
			if vats == nil {
				continue
			}
			if like, known := listed[name]; known {
				reports[i].Classes = append(reports[i].Classes, ClassReport{Name: name, Value: like.Value, FallbackReadRate: like.FallbackReadRate, Vats: vats})
			}
		}
	}
}

// leadersTable returns the table with the digest that a round offers, or nil if the
// report must list every class. It reads from etcd only if neither this node's own
// table nor cached, which may be nil, is the one.
func (s *session) leadersTable(ctx context.Context, leader, digest string, cached *classTable) (*classTable, error) {
	own := s.node.ownClasses()
	switch {
	case digest == "" || leader == s.node.name:
		return nil, nil
	case digest == own.digest:
		return own, nil
	case cached != nil && digest == cached.digest:
		return cached, nil
	}
	classes, err := readClasses(ctx, s.client, leader)
	if table := newClassTable(classes); err == nil && table.digest == digest {
		return table, nil
	}
	return nil, err
}

// readClasses returns the classes that a node has announced, or none if they are gone or damaged.
func readClasses(ctx context.Context, kv clientv3.KV, node string) (classes Fingerprints, err error) {
	resp, err := kv.Get(ctx, nodeKey(classKeys, node))
	if err != nil {
		return nil, fmt.Errorf("read from etcd: %w", err)
	}
	for _, kv := range resp.Kvs {
		classes, _ = unpackJSON[Fingerprints](kv.Value) // a part of them has another digest
	}
	return classes, nil
}
