// Package etcdtest runs a real etcd inside a test. No shipped binary imports it.
package etcdtest

import (
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"go.uber.org/zap"
)

// Server is a one-member etcd with the default limits.
type Server struct {
	// URL is the client endpoint. It stays the same through Stop and Start.
	URL    string
	tb     testing.TB
	config *embed.Config
	etcd   *embed.Etcd
}

// New starts an etcd on loopback, which ends with the test.
func New(tb testing.TB, options ...func(*embed.Config)) *Server {
	tb.Helper()
	config := embed.NewConfig()
	config.Dir = tb.TempDir()
	config.ZapLoggerBuilder = embed.NewZapLoggerBuilder(zap.NewNop())
	config.UnsafeNoFsync = true
	config.EnableGRPCGateway = false
	config.BcryptCost = 4
	config.TickMs, config.ElectionMs = 50, 250 // allows leases of one second
	anyPort := url.URL{Scheme: "http", Host: "127.0.0.1:0"}
	config.ListenClientUrls, config.AdvertiseClientUrls = []url.URL{anyPort}, []url.URL{anyPort}
	config.ListenPeerUrls, config.AdvertisePeerUrls = []url.URL{anyPort}, []url.URL{anyPort}
	config.InitialCluster = config.InitialClusterFromName(config.Name)
	for _, option := range options {
		option(config)
	}
	s := &Server{tb: tb, config: config}
	s.Start()
	tb.Cleanup(s.Stop)
	return s
}

// Start brings a stopped server back, with its data.
func (s *Server) Start() {
	s.tb.Helper()
	etcd, err := embed.StartEtcd(s.config)
	if err != nil {
		s.tb.Fatalf("start etcd: %v", err)
	}
	s.etcd = etcd
	select {
	case <-etcd.Server.ReadyNotify():
	case <-time.After(time.Minute):
		s.tb.Fatal("etcd did not become ready")
	}
	s.config.ListenClientUrls[0].Host = etcd.Clients[0].Addr().String()
	s.URL = s.config.ListenClientUrls[0].String()
}

// Stop ends the server, if it runs.
func (s *Server) Stop() {
	if s.etcd != nil {
		s.etcd.Close()
		s.etcd = nil
	}
}

// Wipe makes a stopped server lose its data.
func (s *Server) Wipe() { s.config.Dir = s.tb.TempDir() }

// Backup copies a stopped server's data. restore puts it back, when the server is stopped again.
func (s *Server) Backup() (restore func()) {
	s.tb.Helper()
	dir := s.tb.TempDir()
	if err := os.CopyFS(dir, os.DirFS(s.config.Dir)); err != nil {
		s.tb.Fatal(err)
	}
	return func() { s.config.Dir = dir }
}

// Installed starts the system's etcd, which on Debian is 3.4, and returns its URL. It ends with the test.
func Installed(tb testing.TB) string {
	tb.Helper()
	if _, err := exec.LookPath("etcd"); err != nil {
		tb.Skip("needs etcd-server")
	}
	const socket, peerSocket = "client:1", "unix://peer:1" // etcd wants the shape of host:port

	dir, err := os.MkdirTemp("", "vatd-") // tb.TempDir is too long for a socket
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = os.RemoveAll(dir) })
	etcd := exec.Command("etcd", "--bcrypt-cost", "4", "--heartbeat-interval", "50", "--election-timeout", "250",
		"--listen-client-urls", "unix://"+socket, "--advertise-client-urls", "unix://"+socket,
		"--listen-peer-urls", peerSocket, "--initial-advertise-peer-urls", peerSocket, "--initial-cluster", "default="+peerSocket)
	etcd.Dir = dir
	if err := etcd.Start(); err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _, _ = etcd.Process.Kill(), etcd.Wait() }) // it ends with the signal
	return "unix://" + filepath.Join(dir, socket)
}

// Client connects to an etcd without TLS or authentication, until the test ends.
func Client(tb testing.TB, endpoint string) *clientv3.Client {
	tb.Helper()
	client, err := clientv3.New(clientv3.Config{Endpoints: []string{endpoint}, Logger: zap.NewNop()})
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = client.Close() })
	return client
}
