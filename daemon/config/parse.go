package config

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"
)

// Limits on a configuration.
const (
	maxVats      = 1000
	maxClasses   = 10000
	maxSocketLen = 107 // sockaddr_un
)

type fileSections struct {
	Node      nodeSection      `toml:"node"`
	Vats      []vatSection     `toml:"vat"`
	Classes   []classSection   `toml:"class"`
	Migration migrationSection `toml:"migration"`
	Cluster   *clusterSection  `toml:"cluster"`
}

type nodeSection struct {
	Name           string `toml:"name"`
	StateDir       string `toml:"state_dir"`
	Socket         string `toml:"socket"`
	Epoch          scalar `toml:"epoch"`
	Alpha          scalar `toml:"alpha"`
	MaxShareChange scalar `toml:"max_share_change"`
	ReservationTTL scalar `toml:"reservation_ttl"`
	Settle         scalar `toml:"settle"`
	RescanInterval scalar `toml:"rescan_interval"`
	PollInterval   scalar `toml:"poll_interval"`
	LogEntries     scalar `toml:"log_entries"`
	ConfirmAbove   scalar `toml:"confirm_above"`
	AdminGroup     string `toml:"admin_group"`
	WriterGroup    string `toml:"writer_group"`
	MetricsListen  string `toml:"metrics_listen"`
}

type migrationSection struct {
	Mode       scalar `toml:"mode"`
	MaxRate    scalar `toml:"max_rate"`
	EpochLimit scalar `toml:"epoch_limit"`
	Cost       scalar `toml:"cost"`
	Spill      *bool  `toml:"spill"`
}

type clusterSection struct {
	Etcd             []string `toml:"etcd"`
	Listen           string   `toml:"listen"`
	Advertise        string   `toml:"advertise"`
	Certs            string   `toml:"certs"`
	Prefix           string   `toml:"prefix"`
	LeaseTTL         scalar   `toml:"lease_ttl"`
	Compact          *bool    `toml:"compact"`
	EtcdCA           string   `toml:"etcd_ca"`
	EtcdCert         string   `toml:"etcd_cert"`
	EtcdKey          string   `toml:"etcd_key"`
	EtcdUser         string   `toml:"etcd_user"`
	EtcdPasswordFile string   `toml:"etcd_password_file"`
}

// Parse checks the UTF-8 text of a configuration file. The error has a line
// for each problem, which starts with the file's name and the line number.
func Parse(name string, text []byte) (*Config, error) {
	f, d, err := decode[fileSections](name, text)
	if err != nil {
		return nil, err
	}
	if len(f.Vats) > maxVats || len(f.Classes) > maxClasses {
		return nil, fmt.Errorf("%s: a node takes at most %d vats and %d classes; merge some", name, maxVats, maxClasses)
	}
	c := &Config{Node: d.node(f.Node), Migration: d.migration(f.Migration), classIndex: map[string]int{}}
	if f.Cluster != nil {
		c.Cluster = d.cluster(*f.Cluster)
	}
	for i, section := range f.Vats {
		d.addVat(c, fmt.Sprint("vat.", i), section)
	}
	for i, section := range f.Classes {
		d.addClass(c, fmt.Sprint("class.", i), section)
	}
	if len(c.Vats) == 0 && c.Cluster == nil {
		d.failAt(0, "there is no vat; add a [[vat]] section with a name and a path")
	}
	if len(c.Classes) == 0 {
		d.failAt(0, "there is no class; add a [[class]] section with a name and a curve")
	}
	if err := d.err(); err != nil {
		return nil, err
	}
	return c, nil
}

func (d *document) node(s nodeSection) Node {
	if s.Name == "" {
		s.Name, _ = os.Hostname() // if that fails, checkName asks for a name
	}
	n := Node{
		Name:           d.checkName("node.name", s.Name),
		StateDir:       d.path("node.state_dir", cmp.Or(s.StateDir, "/var/lib/vatd")),
		Socket:         d.path("node.socket", cmp.Or(s.Socket, "/run/vatd/vatd.sock")),
		Epoch:          d.duration("node.epoch", s.Epoch, 30*time.Minute, 100*time.Millisecond),
		Alpha:          d.number("node.alpha", s.Alpha, 0.9, 0, 1),
		MaxShareChange: d.number("node.max_share_change", s.MaxShareChange, 0, 0, 1),
		ReservationTTL: d.duration("node.reservation_ttl", s.ReservationTTL, time.Minute, 100*time.Millisecond),
		Settle:         d.duration("node.settle", s.Settle, time.Minute, 0),
		RescanInterval: d.duration("node.rescan_interval", s.RescanInterval, 6*time.Hour, time.Second),
		PollInterval:   d.duration("node.poll_interval", s.PollInterval, 10*time.Second, 100*time.Millisecond),
		LogEntries:     int(d.number("node.log_entries", s.LogEntries, 200_000, 100, 1e7)),
		ConfirmAbove:   read(d, "node.confirm_above", s.ConfirmAbove, 0.5, parsePercent),
		AdminGroup:     s.AdminGroup,
		WriterGroup:    s.WriterGroup,
		MetricsListen:  d.address("node.metrics_listen", s.MetricsListen),
	}
	if len(n.Socket) > maxSocketLen {
		d.fail("node.socket", "a socket's path can have at most %d bytes; choose a shorter one", maxSocketLen)
	}
	return n
}

func (d *document) migration(s migrationSection) Migration {
	m := Migration{
		Mode:       d.choice("migration.mode", s.Mode, MigrationAdvise, MigrationOff, MigrationAdvise, MigrationAutomatic),
		MaxRate:    read(d, "migration.max_rate", s.MaxRate, 100e6, positiveRate),
		EpochLimit: read(d, "migration.epoch_limit", s.EpochLimit, 0, ParseSize),
		Cost:       d.number("migration.cost", s.Cost, 5, 0, 100),
	}
	m.Spill = m.Mode != MigrationOff
	if s.Spill != nil {
		m.Spill = *s.Spill
	}
	return m
}

func (d *document) cluster(s clusterSection) *Cluster {
	c := &Cluster{
		Etcd:             s.Etcd,
		Listen:           d.address("cluster.listen", cmp.Or(s.Listen, "0.0.0.0:7460")),
		Advertise:        d.address("cluster.advertise", s.Advertise),
		Certs:            d.path("cluster.certs", cmp.Or(s.Certs, "/etc/vatd/certs")),
		Prefix:           cmp.Or(s.Prefix, "/vatd"),
		LeaseTTL:         d.duration("cluster.lease_ttl", s.LeaseTTL, 10*time.Second, time.Second),
		Compact:          s.Compact == nil || *s.Compact,
		EtcdCA:           d.path("cluster.etcd_ca", s.EtcdCA),
		EtcdCert:         d.path("cluster.etcd_cert", s.EtcdCert),
		EtcdKey:          d.path("cluster.etcd_key", s.EtcdKey),
		EtcdUser:         s.EtcdUser,
		EtcdPasswordFile: d.path("cluster.etcd_password_file", s.EtcdPasswordFile),
	}
	if len(c.Etcd) == 0 {
		d.fail("cluster.etcd", `[cluster] needs etcd's addresses; add etcd = ["https://host:2379"], or remove the section`)
	}
	if c.Advertise == "" {
		host, _, _ := net.SplitHostPort(c.Listen) // checked above
		if host == "" || net.ParseIP(host).IsUnspecified() {
			d.fail("cluster.advertise", `other nodes cannot dial %q; add advertise = "this-host:7460"`, c.Listen)
		}
		c.Advertise = c.Listen
	}
	if (c.EtcdCert == "") != (c.EtcdKey == "") {
		d.fail("cluster.etcd_cert", "etcd_cert and etcd_key go together; give both or neither")
	}
	if (c.EtcdUser == "") != (c.EtcdPasswordFile == "") {
		d.fail("cluster.etcd_user", "etcd_user and etcd_password_file go together; give both or neither")
	}
	return c
}

var namePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

// checkName keeps names safe as directory names, etcd keys and metric labels.
func (d *document) checkName(key, name string) string {
	if name == "" {
		d.fail(key, `a name is missing; add name = "..."`)
	} else if !namePattern.MatchString(name) {
		d.fail(key, "name %q will not do; use up to 64 letters, digits, '.', '_' and '-', starting with a letter or digit", name)
	}
	return name
}

func (d *document) path(key, path string) string {
	if path == "" {
		return ""
	}
	if !filepath.IsAbs(path) || strings.ContainsRune(path, 0) {
		d.fail(key, "%s %q is not an absolute path; start it with /", leaf(key), path)
	}
	return filepath.Clean(path)
}

func (d *document) address(key, address string) string {
	if _, _, err := net.SplitHostPort(address); address != "" && err != nil {
		d.fail(key, `%s %q is not an address; write it like "host:port"`, leaf(key), address)
	}
	return address
}

func positiveRate(text string) (float64, error) {
	v, err := ParseRate(text)
	if err == nil && v == 0 {
		err = fmt.Errorf("%q is no rate at all; give more than zero, or leave the key out", text)
	}
	return v, err
}
