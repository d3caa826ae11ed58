package cluster

import (
	"fmt"
	"net/url"
	"strconv"
	"strings"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// formatVersion covers every key and value below. A field may be added without
// raising it, as long as a reader that ignores the field stays correct.
const formatVersion = 1

// The keys, under the configured prefix. Every node watches all of watchedKeys,
// so what is large or written by every node in every epoch lies outside it.
const (
	formatKey   = "format" // formatVersion, in decimal
	watchedKeys = "live/"

	claimKeys   = "live/claims/"  // <node>/<lease>: a claim, leased; the oldest owns the name
	nodeKeys    = "live/nodes/"   // <node>: a record; outlives the lease, so that a dead node is missed
	electionKey = "live/election" // /<lease>: the node's name, leased; the oldest leads
	requestKey  = "live/request"  // "now" or "soon": a node wants an epoch
	roundKey    = "live/round"    // the digest of the leader's classes: it wants reports; the revision of this write names the round
	planKey     = "live/plan"     // a parcel with the latest Plan
	failureKey  = "live/failure"  // a parcel with the error of the latest round that gave no plan

	classKeys  = "classes/" // <node>: its class fingerprints, leased
	reportKeys = "reports/" // <node>: a parcel with its latest Report, leased
	chunkKeys  = "chunks/"  // <parcel's key>/<round>/<n>: the body of a large parcel
)

const (
	requestNow  = "now"
	requestSoon = "soon"
)

// nodeKey is a node's key in one of the families above.
func nodeKey(family, node string) string { return family + url.PathEscape(node) }

func claimKey(node string, lease clientv3.LeaseID) string {
	return fmt.Sprintf("%s/%x", nodeKey(claimKeys, node), int64(lease))
}

func candidateKey(lease clientv3.LeaseID) string {
	return fmt.Sprintf("%s/%x", electionKey, int64(lease))
}

// checkFormat refuses keys that this release cannot read.
func checkFormat(stored, prefix string) error {
	version, err := strconv.Atoi(stored)
	switch {
	case err != nil || version < 1:
		return fmt.Errorf("the etcd keys under %q are not vatd's; set another prefix in [cluster]", prefix)
	case version > formatVersion:
		return fmt.Errorf("the etcd keys under %q have format %d, and this vatd reads only up to %d; upgrade this node", prefix, version, formatVersion)
	}
	return nil
}

// asFolder ends a prefix in one slash, so that "/vatd" shares no key with "/vatd2".
func asFolder(prefix string) string { return strings.TrimRight(prefix, "/") + "/" }
