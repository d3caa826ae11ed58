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
			certs := t.TempDir()
			ca, _, err := cluster.OpenAuthority(certs)
			must(t, err)
			must(t, ca.Issue("n"))
			redate(t, certs, c.file, c.from, c.until)
			port, err := net.Listen("tcp", fmt.Sprintf("127.0.1.%d:0", i+1))
			must(t, err)
			must(t, port.Close())
			b := startBench(t, fmt.Sprintf(`[cluster]
etcd = [%q]
prefix = "/%d"
listen = %q
certs = %q
[[vat]]
name = "v"
path = "$DIR/v"
capacity = "16MiB"
[[class]]
name = "c"
max_age = "1h"
curve = { shape = "constant", initial = 50 }
`, etcd.URL, i, port.Addr(), certs))
			alerts := func(event, says string) bool {
				return slices.ContainsFunc(b.node.alerts.Active(), func(a api.Alert) bool { return a.Event == event && strings.Contains(a.Message, says) })
			}
			eventually(t, "the node says what is wrong", func() bool { return alerts("cluster-degraded", c.says) && !b.node.Health().Healthy })
			clusterPut(b, "c", "new", []byte("data"))
			b.write("v/c/old", 1, day)
			eventually(t, "it deletes", func() bool { b.reclaim(); return !b.exists("v/c/old") })
			if b.node.planner.Plan() != nil {
				t.Error("it has joined")
			}

			redate(t, certs, c.file, -day, day)
			eventually(t, "it joins with no reload, and warns of the next end", func() bool {
				return b.node.planner.Plan() != nil && !alerts("cluster-degraded", "") && alerts("certificate-expiring", c.file+".pem")
			})
			redate(t, certs, c.file, c.from, c.until)
			if err := b.node.Reload(b.load); err == nil || !strings.Contains(err.Error(), c.says) {
				t.Errorf("a reload in place of good certificates: %v", err)
			}
		})
	}
}
