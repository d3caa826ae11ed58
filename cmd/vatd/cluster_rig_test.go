package main

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"testing"

	"go.etcd.io/etcd/server/v3/embed"

	"github.com/vatd-project/vatd/cmd/internal/rig"
)

// With this variable the test binary is an etcd, so that it can be killed like any other.
const clusterEtcdVariable = "VATD_TEST_ETCD_CONFIG"

func init() {
	path := os.Getenv(clusterEtcdVariable)
	if path == "" {
		return
	}
	config, err := embed.ConfigFromFile(path)
	if err != nil {
		panic(err)
	}
	etcd, err := embed.StartEtcd(config)
	if err != nil {
		panic(err)
	}
	panic(<-etcd.Err())
}

// clusterRig is an etcd behind mutual TLS, set up as docs/cluster.md says, and the nodes that use it.
type clusterRig struct {
	t     testing.TB
	dir   string
	nodes []*rig.Node
	// program, if set, is the vatd that new nodes run.
	program string

	// network, if set, gives each host a namespace, and etcd is the installed one.
	network *clusterNetwork
	etcdURL string
	etcd    *exec.Cmd
}

func newClusterRig(t testing.TB, network *clusterNetwork) *clusterRig {
	dir, err := os.MkdirTemp("", "vatd-") // t.TempDir is too long for a socket
	rig.Must(t, err)
	c := &clusterRig{t: t, dir: dir, network: network}
	t.Cleanup(func() {
		c.killEtcd()
		rig.Must(t, os.RemoveAll(dir))
	})
	address := c.address(0)
	host, _, _ := net.SplitHostPort(address)
	c.etcdURL = "https://" + address
	clusterRun(t, rig.Binary(t, "vatd"), "certs", "--dir", dir, "--host", host, "etcd")
	rig.Must(t, os.WriteFile(dir+"/etcd.yaml", fmt.Appendf(nil, `name: one
data-dir: data
listen-client-urls: %[1]s,unix://local:1
advertise-client-urls: %[1]s
listen-peer-urls: unix://peer:1
initial-advertise-peer-urls: unix://peer:1
initial-cluster: one=unix://peer:1
heartbeat-interval: 50
election-timeout: 250
enable-grpc-gateway: false
client-transport-security: {cert-file: etcd.pem, key-file: etcd-key.pem, trusted-ca-file: ca.pem, client-cert-auth: true}
`, c.etcdURL), 0o644))
	c.startEtcd()
	return c
}

// address is where host i listens; host 0 runs etcd.
func (c *clusterRig) address(i int) string {
	if c.network != nil {
		return c.network.ip(i) + ":7460"
	}
	port, err := net.Listen("tcp", fmt.Sprintf("127.0.0.%d:0", i+2))
	rig.Must(c.t, err)
	rig.Must(c.t, port.Close())
	return port.Addr().String()
}

func (c *clusterRig) startEtcd() {
	self, err := os.Executable()
	rig.Must(c.t, err)
	args := []string{self}
	if c.network != nil {
		args = append(c.network.on(0), "etcd", "--config-file", "etcd.yaml")
	}
	for _, socket := range []string{"/local:1", "/peer:1"} {
		_ = os.Remove(c.dir + socket) // a killed etcd leaves them
	}
	c.etcd = exec.Command(args[0], args[1:]...)
	c.etcd.Dir, c.etcd.Env = c.dir, append(os.Environ(), clusterEtcdVariable+"=etcd.yaml")
	rig.Must(c.t, c.etcd.Start())
}

func (c *clusterRig) killEtcd() {
	if c.etcd != nil {
		_, _ = c.etcd.Process.Kill(), c.etcd.Wait() // it ends with the signal
		c.etcd = nil
	}
}

// add starts a node. The text continues its [node] section, and more ends its [cluster] section.
func (c *clusterRig) add(name, text, more string) *rig.Node {
	clusterRun(c.t, rig.Binary(c.t, "vatd"), "certs", "--dir", c.dir, name)
	host := len(c.nodes) + 1
	n := rig.New(c.t, name, fmt.Sprintf("%s\n[cluster]\netcd = [%q]\nlisten = %q\ncerts = %q\n%s", text, c.etcdURL, c.address(host), c.dir, more))
	if c.network != nil {
		n.Wrap = c.network.on(host)
	}
	c.nodes, n.Program = append(c.nodes, n), c.program
	return n.Start()
}

// awaitPlan waits until the nodes reach each other, and have a plan that misses only the rest.
func (c *clusterRig) awaitPlan(class string, nodes ...*rig.Node) {
	c.t.Helper()
	for _, n := range nodes {
		rig.Eventually(c.t, "each node has a plan for the live ones", func() bool {
			status, _ := n.Client.Status(c.t.Context())
			plan, _ := n.Client.Plan(c.t.Context())
			return status.Degraded == "" && status.Leader == plan.Leader && len(status.Vats) == len(c.nodes) && len(plan.Shares[class]) > 0 &&
				len(plan.Missing) == len(c.nodes)-len(nodes) && len(plan.Late) == 0 && slices.Equal(slices.Sorted(slices.Values(plan.Missing)), status.Missing)
		})
	}
}

func clusterRun(t testing.TB, args ...string) {
	t.Helper()
	if r := rig.Run(t, exec.Command(args[0], args[1:]...)); r.Code != 0 {
		t.Fatalf("%q: %s", args, r.Stderr)
	}
}

// clusterNetwork is hosts in namespaces of their own, on a bridge in that of host 0.
type clusterNetwork struct{ t testing.TB }

func newClusterNetwork(t testing.TB, hosts int) *clusterNetwork {
	for _, program := range []string{"ip", "nft", "etcd"} {
		if _, err := exec.LookPath(program); err != nil || os.Geteuid() != 0 {
			t.Skip("needs root, iproute2, nftables and etcd-server")
		}
	}
	w := &clusterNetwork{t}
	for i := range hosts {
		clusterRun(t, "ip", "netns", "add", w.name(i))
		t.Cleanup(func() { clusterRun(t, "ip", "netns", "delete", w.name(i)) })
		ip := func(host int, args ...string) { clusterRun(t, append([]string{"ip", "-n", w.name(host)}, args...)...) }
		if port := fmt.Sprint("port", i); i == 0 {
			ip(0, "link", "add", "lan", "type", "bridge")
		} else {
			ip(0, "link", "add", port, "type", "veth", "peer", "name", "lan", "netns", w.name(i))
			ip(0, "link", "set", port, "master", "lan", "up")
		}
		ip(i, "address", "add", w.ip(i)+"/24", "dev", "lan")
		ip(i, "link", "set", "lan", "up")
		ip(i, "link", "set", "lo", "up")
	}
	return w
}

func (w *clusterNetwork) name(i int) string { return fmt.Sprintf("vatd-test-%d-%d", os.Getpid(), i) }
func (w *clusterNetwork) ip(i int) string   { return fmt.Sprint("10.77.0.", i+1) }
func (w *clusterNetwork) on(i int) []string { return []string{"ip", "netns", "exec", w.name(i)} }

// cut drops every packet to and from a host until heal is called.
func (w *clusterNetwork) cut(i int) (heal func()) {
	clusterRun(w.t, append(w.on(i), "nft", `add table inet cut
add chain inet cut in { type filter hook input priority 0; policy drop; }
add chain inet cut out { type filter hook output priority 0; policy drop; }`)...)
	return func() { clusterRun(w.t, append(w.on(i), "nft", "delete table inet cut")...) }
}
