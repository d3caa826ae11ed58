// Package config parses and checks vatd's TOML file. It is handed the text and
// never looks at the disks that the text names.
package config

import (
	"io/fs"
	"slices"
	"time"

	"github.com/vatd-project/vatd/policy/device"
	"github.com/vatd-project/vatd/policy/retention"
)

// Config is a checked configuration with its defaults filled in. Nothing
// changes it after Parse; a reload makes a new one.
type Config struct {
	Node      Node
	Vats      []Vat
	Classes   []Class
	Migration Migration
	Cluster   *Cluster // nil on a lone node

	classIndex map[string]int
	patterns   []pattern
}

// Node is the [node] section.
type Node struct {
	Name           string
	StateDir       string
	Socket         string
	Epoch          time.Duration
	Alpha          float64
	MaxShareChange float64 // 0: shares may change freely
	ReservationTTL time.Duration
	Settle         time.Duration
	RescanInterval time.Duration
	PollInterval   time.Duration
	LogEntries     int
	ConfirmAbove   float64 // a share of a vat's data, 0 to 1
	AdminGroup     string
	WriterGroup    string
	MetricsListen  string
}

// Vat is a [[vat]] section. Rates are bytes per second, and 0 means no limit.
type Vat struct {
	Name       string
	Path       string
	SharedPath string // where other nodes mount it, if they do
	Capacity   int64  // 0: the whole file system
	Headroom   Headroom
	ReadLimit  float64
	WriteLimit float64
	Labels     []string
	Device     *device.Model
}

// Headroom is the room kept free: a share of capacity plus a size, one of them zero.
type Headroom struct {
	Share float64
	Bytes int64
}

// Of is the headroom of a vat of the given capacity.
func (h Headroom) Of(capacity int64) int64 { return h.Bytes + int64(h.Share*float64(capacity)) }

// Class is a [[class]] section.
type Class struct {
	retention.Class
	Match            []string
	Requires         []string
	Vats             []string
	Tiers            []Tier
	ReadRate         float64 // bytes read per second per stored byte, until measured
	RequireAdmission bool
	Priority         float64
	SLO              time.Duration
	Users            []string
	Groups           []string
	Mode             fs.FileMode
	// Exclude has the patterns of exclude, and those of match that start with "!", without it.
	Exclude []string
	// Bundles and Sources are patterns of directories, and Sidecars are endings of names.
	Bundles, Sources, Sidecars []string
	AgeFrom                    AgeFrom
	NameTime                   *NameTime // nil unless AgeFrom is AgeFromName
	// KeepDirs is how far below the class's root empty directories stay.
	KeepDirs int
	// The sizes are bytes on this node, and 0 where they are not set.
	MinSize, MaxSize, SourceMaxSize int64
	WarnReach                       time.Duration
	// Fingerprint is equal for two classes exactly when they define the same thing.
	// It leaves out what may differ from node to node, such as the sizes.
	Fingerprint string

	excludedTrees []string
}

// Accepts reports whether the class may be stored on a vat with this name and labels.
func (c *Class) Accepts(vat string, labels []string) bool {
	if len(c.Vats) > 0 && !slices.Contains(c.Vats, vat) {
		return false
	}
	return hasAll(labels, c.Requires) && c.TierOf(labels) >= 0
}

// The values of Migration.Mode.
const (
	MigrationOff       = "off"
	MigrationAdvise    = "advise"
	MigrationAutomatic = "automatic"
)

// Migration is the [migration] section.
type Migration struct {
	Mode       string
	MaxRate    float64 // bytes per second
	EpochLimit int64   // bytes that the placement LP may move in an epoch
	Cost       float64 // the LP's price of moving a byte, in units of value
	Spill      bool    // data that a vat is about to delete moves to another, if that gains
}

// Cluster is the [cluster] section.
type Cluster struct {
	Etcd             []string
	Listen           string
	Advertise        string
	Certs            string
	Prefix           string
	LeaseTTL         time.Duration
	Compact          bool // the leader compacts etcd's history
	EtcdCA           string
	EtcdCert         string
	EtcdKey          string
	EtcdUser         string
	EtcdPasswordFile string
}

// Class returns the class of that name, or nil.
func (c *Config) Class(name string) *Class {
	if i, ok := c.classIndex[name]; ok {
		return &c.Classes[i]
	}
	return nil
}

// Vat returns this node's vat of that name, or nil.
func (c *Config) Vat(name string) *Vat {
	if i := slices.IndexFunc(c.Vats, func(v Vat) bool { return v.Name == name }); i >= 0 {
		return &c.Vats[i]
	}
	return nil
}
