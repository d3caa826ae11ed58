package cluster

import (
	"cmp"
	"encoding/json"
	"maps"
	"slices"
	"strings"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// mirror is a node's copy of the watched keys. It does no I/O.
type mirror struct {
	claims     map[string]claim // by key
	records    map[string]record
	candidates map[string]candidate
	written    map[string]int64 // by key, the revision of its latest write

	plan, failure outcome
	roundClasses  string // the digest of the classTable that the latest round offers
	// revision is how far the mirror has followed etcd.
	revision int64
	// The revisions of the latest write of each kind.
	round, wantedNow, wantedSoon, membership, election int64
}

// outcome is how a round ended.
type outcome struct {
	parcel
	// round is the parcel's, unless the key was copied from an etcd whose
	// revisions ran ahead of this one's: then it is when the copy was made.
	round int64
}

func parseOutcome(kv *mvccpb.KeyValue) outcome {
	p, _ := parseParcel(kv.Value)
	return outcome{p, min(p.Round, kv.ModRevision)}
}

type candidate struct {
	name  string
	since int64
}

func newMirror() *mirror {
	return &mirror{claims: map[string]claim{}, records: map[string]record{}, candidates: map[string]candidate{}, written: map[string]int64{}}
}

// olderThan reports whether m, though it was read later, lacks something that
// had happened before earlier. Its revision alone would not always show that:
// other writers may have raised it again since a restore.
func (m *mirror) olderThan(earlier *mirror) bool {
	for key, revision := range m.written {
		if revision < earlier.written[key] {
			return true
		}
	}
	return m.revision < earlier.revision || m.round < earlier.round
}

func (m *mirror) apply(events []*clientv3.Event) {
	for _, event := range events {
		if event.Type == clientv3.EventTypeDelete {
			m.remove(string(event.Kv.Key), event.Kv.ModRevision)
		} else {
			m.put(event.Kv)
		}
		m.revision = event.Kv.ModRevision
	}
}

// put takes in a written key. One that is unknown or does not parse is passed
// over, so that a stray write cannot stop the cluster.
func (m *mirror) put(kv *mvccpb.KeyValue) {
	key := string(kv.Key)
	m.written[key] = kv.ModRevision
	switch {
	case key == roundKey:
		m.round, m.roundClasses = kv.ModRevision, string(kv.Value)
	case key == requestKey && string(kv.Value) == requestNow:
		m.wantedNow = kv.ModRevision
	case key == requestKey:
		m.wantedSoon = kv.ModRevision
	case key == planKey:
		m.plan = parseOutcome(kv)
	case key == failureKey:
		m.failure = parseOutcome(kv)
	case strings.HasPrefix(key, electionKey+"/"):
		m.candidates[key] = candidate{string(kv.Value), kv.CreateRevision}
		m.election = max(m.election, kv.ModRevision)
	case strings.HasPrefix(key, claimKeys):
		c := claim{lease: kv.Lease, made: kv.CreateRevision}
		if json.Unmarshal(kv.Value, &c) == nil {
			m.claims[key] = c
			m.membership = max(m.membership, kv.ModRevision)
		}
	case strings.HasPrefix(key, nodeKeys):
		r := record{joined: kv.CreateRevision}
		if json.Unmarshal(kv.Value, &r) == nil {
			m.records[key] = r
			m.membership = max(m.membership, kv.ModRevision)
		}
	}
}

func (m *mirror) remove(key string, revision int64) {
	delete(m.written, key)
	switch {
	case strings.HasPrefix(key, electionKey+"/"):
		delete(m.candidates, key)
		m.election = revision
	case strings.HasPrefix(key, claimKeys), strings.HasPrefix(key, nodeKeys):
		delete(m.claims, key)
		delete(m.records, key)
		m.membership = revision
	}
}

// leader is the oldest candidate, as in etcd's election.
func (m *mirror) leader() candidate {
	var oldest candidate
	for _, c := range m.candidates {
		if oldest.since == 0 || c.since < oldest.since {
			oldest = c
		}
	}
	return oldest
}

// claimsByAge lists the claims, oldest first.
func (m *mirror) claimsByAge() []claim {
	return slices.SortedFunc(maps.Values(m.claims), func(a, b claim) int { return cmp.Compare(a.made, b.made) })
}

// nodes lists the records, oldest first, and marks those whose claim stands.
func (m *mirror) nodes() []record {
	leases := make(map[int64]bool, len(m.claims))
	for _, c := range m.claims {
		leases[c.lease] = true
	}
	nodes := slices.SortedFunc(maps.Values(m.records), func(a, b record) int { return cmp.Compare(a.joined, b.joined) })
	for i := range nodes {
		nodes[i].Alive = leases[nodes[i].Lease]
	}
	return nodes
}

func alive(nodes []record) []record {
	return slices.DeleteFunc(slices.Clone(nodes), func(r record) bool { return !r.Alive })
}

// lastEndedRound is the latest round that has ended, in a plan or a failure.
func (m *mirror) lastEndedRound() int64 { return max(m.plan.round, m.failure.round) }
