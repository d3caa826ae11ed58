package daemon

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
	"github.com/vatd-project/vatd/daemon/internal/peer"
)

// expiryNotice is how long before its end a certificate raises an alert.
const expiryNotice = 30 * 24 * time.Hour

// membership is a node's part in a cluster. A lone node has none.
type membership struct {
	config   *config.Cluster
	etcd     *cluster.Etcd
	listener net.Listener
	identity atomic.Pointer[cluster.Identity]
	others   atomic.Pointer[others]
	changed  chan struct{} // the coordinator's view has

	writing nameLocks // the puts that entered the cluster here
	sent    recentPuts
	remote  remoteMemory

	// For housekeep's goroutine: what announce last told.
	toldSetup *setup
	toldVats  []cluster.Vat
}

// others is the rest of the cluster at one moment.
type others struct {
	nodes []otherNode // by name
	vats  []remoteVat // without those whose name an older node has
}

type otherNode struct {
	cluster.Node
	client *peer.Client // nil while its address is not known
}

// A remoteVat is another node's vat.
type remoteVat struct {
	cluster.Vat
	owner otherNode
}

// newMembership loads the certificates and takes the peers' port, if cfg has a cluster.
func newMembership(cfg *config.Config) (*membership, error) {
	if cfg.Cluster == nil {
		return nil, nil
	}
	m := &membership{config: cfg.Cluster, changed: make(chan struct{}, 1)}
	m.others.Store(&others{})
	if err := m.loadIdentity(cfg.Node.Name); err != nil {
		return nil, err
	}
	if _, err := m.etcdCredentials(); err != nil && !errors.Is(err, errExpired) {
		return nil, err
	}
	var err error
	if m.listener, err = net.Listen("tcp", cfg.Cluster.Listen); err != nil {
		return nil, fmt.Errorf("%w; set another listen in [cluster]", err)
	}
	return m, nil
}

// abandon undoes newMembership when the node fails to start.
func (m *membership) abandon() {
	if m != nil {
		_ = m.listener.Close() // it has served nobody
	}
}

// loadIdentity reads the certificates, at the start and at each reload.
func (m *membership) loadIdentity(node string) error {
	if m == nil {
		return nil
	}
	identity, err := cluster.LoadIdentity(m.config.Certs, node)
	if err != nil {
		return err
	}
	m.identity.Store(identity)
	for _, other := range m.others.Load().nodes {
		if other.client != nil {
			other.client.Reconnect()
		}
	}
	return nil
}

// errExpired keeps a node out of the cluster, but not from running: its disks still need it.
var errExpired = errors.New("this node's certificate has expired; make a new one with 'vatd certs', and reload")

func (m *membership) etcdCredentials() (cluster.Credentials, error) {
	c, identity := m.config, m.identity.Load()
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
		if credentials.Password = strings.Trim(string(text), "\ufeff\r\n"); credentials.Password == "" || strings.ContainsAny(credentials.Password, "\x00\n") {
			return credentials, fmt.Errorf("%s should hold the password for etcd alone, as one line of UTF-8", c.EtcdPasswordFile)
		}
	}
	if time.Now().After(identity.Expires()) {
		return credentials, errExpired
	}
	return credentials, nil
}

// newCoordinator picks the coordinator that the configuration asks for.
func (n *Node) newCoordinator(cfg *config.Config) cluster.Coordinator {
	m := n.cluster
	if m == nil {
		return cluster.NewLocal(member{n}, n.settings(cfg))
	}
	m.etcd = cluster.NewEtcd(member{n}, n.settings(cfg), cluster.EtcdConfig{
		Endpoints: m.config.Etcd, Prefix: m.config.Prefix, Credentials: m.etcdCredentials, Address: m.config.Advertise,
		Lease: m.config.LeaseTTL, KeepHistory: !m.config.Compact, Log: n.log, Changed: func() { signal(m.changed) },
	})
	n.noteMembers()
	return m.etcd
}

// startCluster serves the other nodes, and keeps track of them.
func (n *Node) startCluster() {
	m := n.cluster
	if m == nil {
		return
	}
	n.announce()
	n.loops.Go(n.watchCluster)
	n.loops.Go(func() {
		config := &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return m.identity.Load().ServerTLS(), nil }}
		if err := n.server.ServePeers(m.listener, config, peer.Identify); err != nil {
			n.alerts.SetError(event.SocketFailed, "", fmt.Errorf("%s no longer accepts other nodes: %w", m.config.Listen, err))
		}
	})
}

// announce tells the cluster of this node's vats and classes, if they have changed.
func (n *Node) announce() {
	m, s := n.cluster, n.current()
	if m == nil {
		return
	}
	var vats []cluster.Vat
	for _, k := range s.keepers {
		st := k.Status()
		v := cluster.Vat{Name: k.Name(), Open: plannable(st), State: string(st.State), Path: k.Path(), Labels: k.config.Labels,
			Mount: k.config.SharedPath, Capacity: roughly(st.CapacityBytes)}
		if v.Open { // each change brings on an epoch, so leave out those that do not bear on the plan
			v.State = string(api.StateOK)
		}
		vats = append(vats, v)
	}
	if s == m.toldSetup && reflect.DeepEqual(vats, m.toldVats) {
		return
	}
	classes := cluster.Fingerprints{}
	for _, c := range s.Classes {
		classes[c.Name] = c.Fingerprint
	}
	m.toldSetup, m.toldVats = s, vats
	m.etcd.Announce(vats, classes)
}

// roughly rounds up to five binary digits, since some file systems' size wavers.
func roughly(bytes int64) int64 {
	step := int64(1) << max(bits.Len64(uint64(bytes))-5, 0)
	return (bytes + step - 1) / step * step
}

func (n *Node) watchCluster() {
	m := n.cluster
	ticker := time.NewTicker(housekeepInterval)
	defer ticker.Stop()
	for {
		n.beat("following the cluster", housekeepInterval)
		n.raiseClusterAlerts()
		m.remote.checkMounts(m.others.Load().vats)
		select {
		case <-ticker.C:
		case <-m.changed:
			n.noteMembers()
		case <-n.ctx.Done():
			closeClients(m.others.Load(), &others{})
			return
		}
	}
}

func (n *Node) raiseClusterAlerts() {
	m := n.cluster
	degraded, expiring := m.etcd.Status().Degraded, ""
	if degraded == cluster.Joining {
		degraded = ""
	} else if degraded != "" {
		degraded = "degraded, and placing by the last plan: " + degraded
	}
	if end := m.identity.Load().Expires(); time.Until(end) < expiryNotice {
		expiring = fmt.Sprintf("this node's certificate is valid until %s; make a new one with 'vatd certs', and reload", end.Format(time.RFC3339))
	}
	n.alerts.Set(event.ClusterDegraded, "", degraded)
	n.alerts.Set(event.ClusterConflict, "", strings.Join(m.etcd.Members().Conflicts, "; "))
	n.alerts.Set(event.CertificateExpiring, "", expiring)
}

// noteMembers turns the coordinator's members into others, keeping the clients that still fit.
func (n *Node) noteMembers() {
	m := n.cluster
	old, next, members := m.others.Load(), &others{}, m.etcd.Members().Nodes
	for _, node := range members {
		if node.Name == n.name {
			continue
		}
		was, _ := old.node(node.Name)
		is := otherNode{node, was.client}
		if node.Address != was.Address {
			is.client = peer.New(node.Name, node.Address, func() *tls.Config { return m.identity.Load().ClientTLS(node.Name) })
		}
		if node.Alive != was.Alive {
			what := map[bool]string{true: "is in the cluster", false: "has left the cluster, or lost its lease"}[node.Alive]
			event.NodesChanged.Log(n.log, "node "+node.Name+" "+what, slog.String("peer", node.Name), slog.Bool("alive", node.Alive))
		}
		next.nodes = append(next.nodes, is)
	}
	// As in the plan, a vat's name belongs to the oldest live node that uses it.
	taken := map[string]bool{}
	for _, alive := range []bool{true, false} {
		for _, node := range next.nodes {
			for _, v := range node.Vats {
				if node.Alive == alive && !taken[v.Name] {
					taken[v.Name], next.vats = true, append(next.vats, remoteVat{v, node})
				}
			}
		}
	}
	slices.SortFunc(next.nodes, func(a, b otherNode) int { return strings.Compare(a.Name, b.Name) })
	m.others.Store(next)
	closeClients(old, next)
}

func closeClients(old, next *others) {
	for _, was := range old.nodes {
		if is, _ := next.node(was.Name); was.client != nil && was.client != is.client {
			was.client.Close()
		}
	}
}

func (o *others) node(name string) (otherNode, bool) {
	i, found := slices.BinarySearchFunc(o.nodes, name, func(n otherNode, name string) int { return strings.Compare(n.Name, name) })
	if !found {
		return otherNode{}, false
	}
	return o.nodes[i], true
}

func (o *others) vat(name string) (remoteVat, bool) {
	if i := slices.IndexFunc(o.vats, func(v remoteVat) bool { return v.Name == name }); i >= 0 {
		return o.vats[i], true
	}
	return remoteVat{}, false
}

func (n *Node) forget(ctx context.Context, req api.ForgetRequest) (api.Empty, error) {
	if n.cluster == nil {
		return api.Empty{}, api.Errorf(api.CodeBadRequest, "node %s is in no cluster", n.name)
	}
	code := api.CodeUnavailable
	err := n.cluster.etcd.Forget(ctx, req.Node)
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
