package fleet

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"math/bits"
	"net"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/health"
	"github.com/vatd-project/vatd/daemon/internal/peer"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/internal/versions"
	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/daemon/server"
)

// expiryNotice is how long before its end a certificate or its CA raises an alert.
const expiryNotice = 30 * 24 * time.Hour

// A Membership is a node's part in a cluster, and keeps Peers up to date. A lone node has none.
type Membership struct {
	Config *config.Cluster
	Vats   *vats.Set
	Peers  *Peers
	Log    *slog.Logger
	Alerts *event.Alerts

	etcd      *cluster.Etcd
	identity  atomic.Pointer[cluster.Identity]
	etcdFiles atomic.Pointer[etcdFiles] // as of the last reload or connection
	changed   wake.Signal               // sent when the coordinator's list of members changes

	// What Announce last told.
	toldSetup *vats.Setup
	toldVats  []cluster.Vat
}

// Listen loads the certificates and takes the port for other nodes. It comes first.
func (m *Membership) Listen() (net.Listener, error) {
	if err := m.LoadIdentity(); err != nil {
		return nil, err
	}
	if _, err := m.etcdCredentials(); err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", m.Config.Listen)
	if err != nil {
		return nil, fmt.Errorf("%w; set another listen in [cluster]", err)
	}
	return listener, nil
}

// LoadIdentity reads the certificates, at the start and at each reload. It takes
// ones that are out of date, since the node's disks still need it, but not in place of good ones.
func (m *Membership) LoadIdentity() error {
	identity, err := cluster.LoadIdentity(m.Config.Certs, m.Vats.Node)
	if err != nil {
		return err
	}
	old, now := m.identity.Load(), time.Now()
	if err := identity.CheckDates(now); err != nil && old != nil && old.CheckDates(now) == nil {
		return err
	}
	m.identity.Store(identity)
	m.etcdFiles.Store(new(readEtcdFiles(m.Config)))
	for _, other := range m.Peers.All().Nodes {
		if other.client != nil {
			other.client.Reconnect()
		}
	}
	return nil
}

// checkIdentity keeps the node out of the cluster while its certificate or CA is
// out of date. Meanwhile it reads the files again, so that new ones need no reload.
func (m *Membership) checkIdentity() error {
	if m.identity.Load().CheckDates(time.Now()) == nil {
		return nil
	}
	if err := m.LoadIdentity(); err != nil {
		return err
	}
	return m.identity.Load().CheckDates(time.Now())
}

func (m *Membership) etcdCredentials() (cluster.Credentials, error) {
	c, identity := m.Config, m.identity.Load()
	m.etcdFiles.Store(new(readEtcdFiles(c)))
	credentials := cluster.Credentials{Username: c.EtcdUser}
	var err error
	if c.EtcdCA != "" || c.EtcdCert != "" || strings.HasPrefix(c.Etcd[0], "https://") {
		if credentials.TLS, err = identity.EtcdTLS(c.EtcdCA, c.EtcdCert, c.EtcdKey); err != nil {
			return credentials, err
		}
	}
	if c.EtcdPasswordFile != "" {
		text, err := os.ReadFile(c.EtcdPasswordFile)
		if err != nil {
			return credentials, fmt.Errorf("read etcd_password_file: %w", err)
		}
		credentials.Password = strings.Trim(string(text), "\ufeff\r\n")
		if credentials.Password == "" || strings.ContainsAny(credentials.Password, "\x00\n") {
			return credentials, fmt.Errorf("%s should hold the password for etcd alone, as one line of UTF-8", c.EtcdPasswordFile)
		}
	}
	return credentials, nil
}

// Coordinator returns the coordinator that holds the member's epochs through etcd.
func (m *Membership) Coordinator(member cluster.Member, settings cluster.Settings) cluster.Coordinator {
	m.changed = wake.NewSignal()
	m.etcd = cluster.NewEtcd(member, settings, cluster.EtcdConfig{
		Endpoints: m.Config.Etcd, Prefix: m.Config.Prefix, Credentials: m.etcdCredentials, MayJoin: m.checkIdentity, Address: m.Config.Advertise,
		Lease: m.Config.LeaseTTL, KeepHistory: !m.Config.Compact, Log: m.Log, Changed: m.changed.Send,
	})
	m.noteMembers()
	return m.etcd
}

// Register is where the cluster keeps its gaps. Coordinator must have been called.
func (m *Membership) Register() versions.Register { return m.etcd }

// Serve answers the other nodes until the server shuts down.
func (m *Membership) Serve(s *server.Server, listener net.Listener) {
	config := &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return m.identity.Load().ServerTLS(), nil }}
	if err := s.ServePeers(listener, config, peer.Identify); err != nil {
		m.Alerts.SetError(event.SocketFailed, "", fmt.Errorf("%s no longer accepts other nodes: %w", m.Config.Listen, err))
	}
}

// Announce tells the cluster of this node's vats and classes, if they have changed.
// It is for one goroutine at a time.
func (m *Membership) Announce() {
	s := m.Vats.Current()
	var list []cluster.Vat
	for _, k := range s.Keepers {
		st := k.Status()
		v := cluster.Vat{Name: k.Name(), Open: vats.Plannable(st), State: string(st.State), Path: k.Path(), Labels: k.Config.Labels,
			Mount: k.Config.SharedPath, Capacity: roughly(st.CapacityBytes)}
		if v.Open { // each change brings on an epoch, so leave out those that do not bear on the plan
			v.State = string(api.StateOK)
		}
		list = append(list, v)
	}
	if s == m.toldSetup && reflect.DeepEqual(list, m.toldVats) {
		return
	}
	classes := cluster.Fingerprints{}
	for _, c := range s.Classes {
		classes[c.Name] = c.Fingerprint
	}
	m.toldSetup, m.toldVats = s, list
	m.etcd.Announce(list, classes)
}

// roughly rounds up to five binary digits, since some file systems' size wavers.
func roughly(bytes int64) int64 {
	step := int64(1) << max(bits.Len64(uint64(bytes))-5, 0)
	return (bytes + step - 1) / step * step
}

// Follow keeps track of the other nodes until ctx ends, and calls refresh on each round.
func (m *Membership) Follow(ctx context.Context, beats *health.Heartbeats, refresh func()) {
	for ctx.Err() == nil {
		beats.Beat("following the cluster", health.Interval)
		m.noteMembers()
		m.raiseAlerts()
		refresh()
		wake.After(ctx, health.Interval, m.changed)
	}
	// The nodes stay known, so that a late call finds them unreachable and not absent.
	m.Peers.All().closeClients(nobodyElse)
}

func (m *Membership) raiseAlerts() {
	degraded := m.etcd.Status().Degraded
	if degraded == cluster.Joining {
		degraded = ""
	} else if degraded != "" {
		degraded = "degraded, and placing by the last plan: " + degraded
	}
	soon := time.Now().Add(expiryNotice)
	expiring := m.etcdFiles.Load().checkEnds(soon)
	if identity := m.identity.Load(); soon.After(identity.Expires()) {
		expiring = identity.CheckDates(soon)
	}
	m.Alerts.Set(event.ClusterDegraded, "", degraded)
	m.Alerts.Set(event.ClusterConflict, "", strings.Join(m.etcd.Members().Conflicts, "; "))
	m.Alerts.SetError(event.CertificateExpiring, "", expiring)
}

// noteMembers turns the coordinator's members into Others, keeping the clients that still fit.
func (m *Membership) noteMembers() {
	next := &Others{degraded: m.etcd.Status().Degraded}
	old, members := m.Peers.All(), m.etcd.Members().Nodes
	for _, node := range members {
		if node.Name == m.Vats.Node {
			continue
		}
		was, _ := old.node(node.Name)
		is := Node{node, was.client}
		if node.Address != was.Address {
			is.client = peer.New(node.Name, node.Address, func() *tls.Config { return m.identity.Load().ClientTLS(node.Name) })
		}
		if node.Alive != was.Alive {
			what := map[bool]string{true: "is in the cluster", false: "has left the cluster, or lost its lease"}[node.Alive]
			event.NodesChanged.Log(m.Log, "node "+node.Name+" "+what, slog.String("peer", node.Name), slog.Bool("alive", node.Alive))
		}
		next.Nodes = append(next.Nodes, is)
	}
	// As in the plan, a vat's name belongs to the oldest live node that uses it.
	taken := map[string]bool{}
	for _, alive := range []bool{true, false} {
		for _, node := range next.Nodes {
			for _, v := range node.Vats {
				if node.Alive == alive && !taken[v.Name] {
					taken[v.Name], next.Vats = true, append(next.Vats, RemoteVat{v, node})
				}
			}
		}
	}
	slices.SortFunc(next.Nodes, func(a, b Node) int { return strings.Compare(a.Name, b.Name) })
	m.Peers.set(next)
	old.closeClients(next)
}

// Forget removes a stopped node from the cluster.
func (m *Membership) Forget(ctx context.Context, req api.ForgetRequest) (api.Empty, error) {
	code := api.CodeUnavailable
	err := m.etcd.Forget(ctx, req.Node)
	switch {
	case err == nil:
		return api.Empty{}, nil
	case errors.Is(err, cluster.ErrUnknownNode):
		code = api.CodeNotFound
	case errors.Is(err, cluster.ErrNodeAlive):
		code = api.CodeRefused
	}
	return api.Empty{}, api.Errorf(code, "cannot forget %.100q: %v", req.Node, err)
}
