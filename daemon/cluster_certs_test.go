package daemon

import (
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/internal/etcdtest"
)

// redate signs a certificate in dir again, to be valid between two times from now.
func redate(t *testing.T, dir, name string, from, until time.Duration) {
	ca, err := tls.LoadX509KeyPair(dir+"/ca.pem", dir+"/ca-key.pem")
	must(t, err)
	pair, err := tls.LoadX509KeyPair(dir+"/"+name+".pem", dir+"/"+name+"-key.pem")
	must(t, err)
	pair.Leaf.NotBefore, pair.Leaf.NotAfter = time.Now().Add(from), time.Now().Add(until)
	der, err := x509.CreateCertificate(rand.Reader, pair.Leaf, ca.Leaf, pair.Leaf.PublicKey, ca.PrivateKey)
	must(t, err)
	must(t, os.WriteFile(dir+"/next", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o644))
	must(t, os.Rename(dir+"/next", dir+"/"+name+".pem"))
}

// makeCertificates returns a folder with a new CA, and a certificate for node n.
func makeCertificates(t *testing.T) string {
	dir := t.TempDir()
	ca, _, err := cluster.OpenAuthority(dir)
	must(t, err)
	must(t, ca.Issue("n"))
	return dir
}

// startCertified starts node n on a loopback address of its own, with these keys in [cluster].
func startCertified(t *testing.T, host int, keys string) *bench {
	port, err := net.Listen("tcp", fmt.Sprintf("127.0.1.%d:0", host))
	must(t, err)
	must(t, port.Close())
	return startBench(t, fmt.Sprintf(`[cluster]
listen = %q
%s
[[vat]]
name = "v"
path = "$DIR/v"
capacity = "16MiB"
[[class]]
name = "c"
max_age = "1h"
curve = { shape = "constant", initial = 50 }
`, port.Addr(), keys))
}

func alerting(b *bench, event, says string) bool {
	return slices.ContainsFunc(b.node.alerts.Active(), func(a api.Alert) bool { return a.Event == event && strings.Contains(a.Message, says) })
}

func TestEndOfTheFilesForEtcdIsWarnedOf(t *testing.T) {
	t.Parallel()
	const day = 24 * time.Hour
	forEtcd := makeCertificates(t)
	redate(t, forEtcd, "ca", -day, day)
	redate(t, forEtcd, "n", -2*day, -day)
	b := startCertified(t, 9, fmt.Sprintf("etcd = [%q]\ncerts = %q\netcd_ca = '%[3]s/ca.pem'\netcd_cert = '%[3]s/n.pem'\netcd_key = '%[3]s/n-key.pem'",
		strings.Replace(etcdtest.New(t).URL, "http", "https", 1), makeCertificates(t), forEtcd))
	for _, file := range []string{"ca", "n"} {
		eventually(t, "the node warns of "+file, func() bool { return alerting(b, "certificate-expiring", forEtcd+"/"+file+".pem") })
		redate(t, forEtcd, file, -day, 99*day)
		must(t, b.node.Reload(b.load))
	}
	eventually(t, "the warning ends", func() bool { return !alerting(b, "certificate-expiring", "") })
}

func TestNodeRunsAloneWhileACertificateIsOutOfDate(t *testing.T) {
	t.Parallel()
	const day = 24 * time.Hour
	etcd := etcdtest.New(t)
	for i, c := range []struct {
		file        string
		from, until time.Duration
		says        string
	}{
		{"n", -2 * day, -day, "n.pem, has expired"}, {"n", day, 99 * day, "n.pem, is not valid before"},
		{"ca", -9 * day, -8 * day, "ca.pem has expired"}, {"ca", day, 99 * day, "ca.pem is not valid before"},
	} {
		t.Run(c.says, func(t *testing.T) {
			t.Parallel()
			certs := makeCertificates(t)
			redate(t, certs, c.file, c.from, c.until)
			b := startCertified(t, i+1, fmt.Sprintf("etcd = [%q]\nprefix = \"/%d\"\ncerts = %q", etcd.URL, i, certs))
			eventually(t, "the node says what is wrong", func() bool { return alerting(b, "cluster-degraded", c.says) && !b.node.Health().Healthy })
			clusterPut(b, "c", "new", []byte("data"))
			b.write("v/c/old", 1, day)
			eventually(t, "it deletes", func() bool { b.reclaim(); return !b.exists("v/c/old") })
			if b.node.planner.Plan() != nil {
				t.Error("it has joined")
			}

			redate(t, certs, c.file, -day, day)
			eventually(t, "it joins with no reload, and warns of the next end", func() bool {
				return b.node.planner.Plan() != nil && !alerting(b, "cluster-degraded", "") && alerting(b, "certificate-expiring", c.file+".pem")
			})
			redate(t, certs, c.file, c.from, c.until)
			if err := b.node.Reload(b.load); err == nil || !strings.Contains(err.Error(), c.says) {
				t.Errorf("a reload in place of good certificates: %v", err)
			}
		})
	}
}
