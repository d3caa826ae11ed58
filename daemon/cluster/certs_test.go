package cluster

import (
	"crypto/tls"
	"errors"
	"io"
	"io/fs"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"

	"github.com/vatd-project/vatd/daemon/internal/etcdtest"
)

func makeCerts(t *testing.T, nodes ...string) string {
	dir := t.TempDir()
	ca, _, err := OpenAuthority(dir)
	check(t, err)
	for _, node := range nodes {
		check(t, ca.Issue(node, "127.0.0.1"))
	}
	return dir
}

func TestOnlyTheClustersCertificatesGetThrough(t *testing.T) {
	dir := makeCerts(t, "a", "node_b")
	a, b, stranger := must(LoadIdentity(dir, "a")), must(LoadIdentity(dir, "node_b")), must(LoadIdentity(makeCerts(t, "a"), "a"))
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	server.TLS, server.Config.ErrorLog = b.ServerTLS(), log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()

	anonymous, foreign := a.ClientTLS("node_b"), a.ClientTLS("node_b")
	anonymous.Certificates = nil
	foreign.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &stranger.pair, nil }
	for name, config := range map[string]*tls.Config{
		"member": a.ClientTLS("node_b"), "no certificate": anonymous, "another CA": foreign,
		"wants another node": a.ClientTLS("c"), "trusts another CA": stranger.ClientTLS("node_b"),
	} {
		resp, err := (&http.Client{Transport: &http.Transport{TLSClientConfig: config}}).Get(server.URL)
		if err == nil {
			check(t, resp.Body.Close())
		}
		if (err == nil) != (name == "member") {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestCertificateMistakesAreExplained(t *testing.T) {
	dir := makeCerts(t, "a")
	ca, made, err := OpenAuthority(dir)
	if err != nil || made {
		t.Fatalf("opening a CA again: made %v, %v", made, err)
	}
	if err := ca.Issue("a"); !errors.Is(err, fs.ErrExist) {
		t.Errorf("issuing twice: %v", err)
	}
	for _, name := range []string{"ca", "a-key", "../x", ""} {
		if ca.Issue(name) == nil {
			t.Errorf("issued %q", name)
		}
	}
	if mode := must(os.Stat(filepath.Join(dir, "a-key.pem"))).Mode(); mode != 0o600 {
		t.Errorf("the key's mode is %v", mode)
	}
	check(t, os.Link(filepath.Join(dir, "a.pem"), filepath.Join(dir, "b.pem")))
	check(t, os.Link(filepath.Join(dir, "a-key.pem"), filepath.Join(dir, "b-key.pem")))
	for node, want := range map[string]string{"b": "valid for a, not b", "c": "vatd certs --dir DIR c"} {
		if _, err := LoadIdentity(dir, node); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("node %s: %v, want %q", node, err, want)
		}
	}
	check(t, os.Remove(filepath.Join(dir, "ca-key.pem")))
	if _, _, err := OpenAuthority(dir); err == nil || !strings.Contains(err.Error(), "where the CA was made") {
		t.Errorf("a CA without its key: %v", err)
	}
}

func TestEtcdWithTLSAndPasswords(t *testing.T) {
	t.Parallel()
	dir, ctx := makeCerts(t, "etcd", "a"), t.Context()
	url := etcdtest.New(t, func(c *embed.Config) {
		c.ListenClientUrls[0].Scheme = "https"
		c.ClientTLSInfo.CertFile, c.ClientTLSInfo.KeyFile = certPaths(dir, "etcd")
		c.ClientTLSInfo.TrustedCAFile, c.ClientTLSInfo.ClientCertAuth = filepath.Join(dir, "ca.pem"), true
	}).URL
	trusted := must(must(LoadIdentity(dir, "a")).EtcdTLS("", "", ""))
	as := func(c Credentials) func() (Credentials, error) { return func() (Credentials, error) { return c, nil } }

	admin := must(dial(EtcdConfig{Endpoints: []string{url}, Lease: time.Minute, Credentials: as(Credentials{TLS: trusted})}))
	defer admin.Close()
	for _, user := range []string{"root", "vatd"} {
		must(admin.UserAdd(ctx, user, "secret"))
		must(admin.RoleAdd(ctx, user))
		must(admin.UserGrantRole(ctx, user, user))
	}
	must(admin.RoleGrantPermission(ctx, "vatd", "/vatd/", "/vatd0", clientv3.PermissionType(clientv3.PermReadWrite)))
	must(admin.AuthEnable(ctx))

	with := func(credentials Credentials) nodeOption {
		return func(_ *fakeMember, _ *Settings, c *EtcdConfig) { c.Credentials = as(credentials) }
	}
	wrong := newNode(url, "b", with(Credentials{trusted, "vatd", "guess"})).start(t)
	stranger := newNode(url, "c", with(Credentials{TLS: must(must(LoadIdentity(makeCerts(t, "c"), "c")).EtcdTLS("", "", ""))})).start(t)
	plain := newNode(strings.Replace(url, "https", "http", 1), "d").start(t)
	a := join(t, url, "a", with(Credentials{trusted, "vatd", "secret"}))
	for range 3 {
		if plan := a.epoch(t); len(plan.Nodes) != 1 {
			t.Errorf("planned for %v", plan.Nodes)
		}
	}
	eventually(t, "the others say what is wrong", func() bool {
		return strings.Contains(wrong.Status().Degraded, "invalid user ID or password") &&
			strings.Contains(plain.Status().Degraded, "write https://") &&
			strings.Contains(stranger.Status().Degraded, "unknown authority")
	})
}
