package main

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/cluster"
)

func clusterVat(name string, mebibytes int) string {
	return fmt.Sprintf("[[vat]]\nname = %q\npath = \"$DIR/%[1]s\"\ncapacity = \"%dMiB\"\n", name, mebibytes)
}

// The same stream goes into three nodes and, at the same time, into one node that
// has all three vats. Dealing by capacity would overload the two vats that take both classes.
func TestClusterFillsLikeOneNode(t *testing.T) {
	const epoch, classes = "epoch = \"250ms\"\n", `
[[class]]
name = "slow"
curve = { shape = "exponential", initial = 90, half_life = "4s" }
[[class]]
name = "quick"
vats = ["small", "medium"]
curve = { shape = "exponential", initial = 90, half_life = "2s" }
`
	c, all := newClusterRig(t, nil), ""
	for i, name := range []string{"small", "medium", "large"} {
		c.add("node-"+name, epoch+clusterVat(name, 4*(i+1))+classes, "")
		all += clusterVat(name, 4*(i+1))
	}
	c.awaitPlan("slow", c.nodes...)
	alone := rig.New(t, "alone", epoch+all+classes).Start()

	const files, meanSize, length = 1600, 80 << 10, 10 * time.Second
	var writers sync.WaitGroup
	began := time.Now()
	for w := range 8 {
		writers.Go(func() {
			for i := w; i < files; i += 8 {
				time.Sleep(time.Until(began.Add(length * time.Duration(i) / files))) // the stream's rate
				data := seededBytes(i, 1+i*7919%(2*meanSize))
				req := api.PutRequest{Class: []string{"slow", "quick"}[i/8%2], Name: fmt.Sprint(i), Size: int64(len(data))}
				// In step, so that a busy machine slows both alike.
				for _, entry := range []*rig.Node{c.nodes[0], alone} {
					if _, err := entry.Client.Put(t.Context(), req, bytes.NewReader(data)); err != nil {
						t.Error(err)
						return
					}
				}
			}
		})
	}
	writers.Wait()
	ended := time.Now()
	for _, v := range rig.JSON[api.Status](c.nodes[2], "status").Vats {
		if v.UsedBytes < v.CapacityBytes*85/100 || v.UsedBytes > v.CapacityBytes {
			t.Errorf("vat %s holds %d of %d bytes", v.Name, v.UsedBytes, v.CapacityBytes)
		}
	}
	// Values fall by about 4 in one of these short epochs, so waterlines are averaged over the second half.
	waterlines := func(nodes ...*rig.Node) (means []float64, spread float64) {
		for _, n := range nodes {
			n.Check()
			late := slices.DeleteFunc(rig.JSON[api.History](n, "history").Epochs, func(e api.Epoch) bool {
				return e.Time.After(ended) || e.Time.Before(began.Add(ended.Sub(began)/2))
			})
			for i := range late[0].Vats {
				sum := 0.0
				for _, e := range late {
					sum += e.Vats[i].Waterline
				}
				means = append(means, sum/float64(len(late)))
			}
		}
		return means, slices.Max(means) - slices.Min(means)
	}
	three, spreadOfThree := waterlines(c.nodes...)
	one, spreadOfOne := waterlines(alone)
	t.Logf("mean waterlines on three nodes %.1f, spread %.1f; on one %.1f, spread %.1f", three, spreadOfThree, one, spreadOfOne)
	// The small vat holds some fifty files, and on a busy machine either spread varies by several points.
	if slices.Min(three) == 0 || spreadOfThree > spreadOfOne+6 {
		t.Error("the waterlines are further apart on three nodes")
	}
}

const clusterOneClass = "[[class]]\nname = \"logs\"\ncurve = { shape = \"constant\", initial = 50 }\n"

func TestClusterGivesStrangersNothing(t *testing.T) {
	c := newClusterRig(t, nil)
	n := c.add("a", clusterVat("v", 4)+clusterOneClass, "")
	rig.Run(t, n.Command(strings.NewReader("secret"), "put", "logs", "x"))
	text, err := os.ReadFile(n.Dir + "/vatd.toml")
	rig.Must(t, err)
	address := regexp.MustCompile(`listen = "(.*)"`).FindStringSubmatch(string(text))[1]

	clientOf := func(dir string) *tls.Config {
		clusterRun(t, rig.Binary(t, "vatd"), "certs", "--dir", dir, "b")
		identity, err := cluster.LoadIdentity(dir, "b")
		rig.Must(t, err)
		return identity.ClientTLS("a")
	}
	member, otherCA := clientOf(c.dir), clientOf(t.TempDir())
	anonymous, stranger := member.Clone(), member.Clone()
	anonymous.Certificates = nil
	stranger.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &otherCA.Certificates[0], nil }
	read := func(config *tls.Config, url string) string {
		resp, err := (&http.Client{Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}}).Get(url)
		if err != nil {
			return "nothing"
		}
		defer resp.Body.Close()
		body, _ := io.ReadAll(resp.Body)
		return string(body)
	}
	if got := read(member, "https://"+address+"/v1/objects/logs/x"); got != "secret" {
		t.Fatalf("a member got %q", got)
	}
	for _, route := range []string{"/v1/ping", "/v1/status", "/v1/objects/logs/x", "/v1/peer/find"} {
		for who, config := range map[string]*tls.Config{"no certificate": anonymous, "another CA's": stranger} {
			if got := read(config, "https://"+address+route); got != "nothing" {
				t.Errorf("with %s, %s gave %q", who, route, got)
			}
		}
		if got := read(nil, "http://"+address+route); got != "nothing" && !strings.Contains(got, "HTTP request to an HTTPS server") {
			t.Errorf("without TLS, %s gave %q", route, got)
		}
	}

	// A reload takes up new certificates, and then the old CA's are strangers.
	for _, file := range []string{"ca", "ca-key", "a", "a-key"} {
		rig.Must(t, os.Remove(c.dir+"/"+file+".pem"))
	}
	clusterRun(t, rig.Binary(t, "vatd"), "certs", "--dir", c.dir, "a")
	rig.Must(t, n.Process.Signal(syscall.SIGHUP))
	rig.Eventually(t, "the old certificate gets nothing", func() bool { return read(member, "https://"+address+"/v1/ping") == "nothing" })

	n.Stop()
	rig.Must(t, os.Remove(c.dir+"/a.pem"))
	if r := n.Vatd(); r.Code == 0 || !strings.Contains(r.Stderr, "vatd certs") || !strings.Contains(n.Vatd("check").Stderr, "will not start") {
		t.Errorf("without its certificate: %+v", r)
	}
}

func TestClusterAppliesTheOwnersRulesToTheCaller(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("needs root")
	}
	const writers, alice, bob = 61000, 61001, 61002
	classes := func(users string) string {
		return clusterOneClass + "vats = [\"far\"]\nmode = \"0600\"\n[[class]]\nname = \"private\"\nvats = [\"far\"]\ncurve = { shape = \"constant\", initial = 50 }\n" + users
	}
	c, group := newClusterRig(t, nil), fmt.Sprintf("writer_group = \"%d\"\n", writers)
	a := c.add("a", group+clusterVat("near", 4)+classes(""), "")
	b := c.add("b", group+clusterVat("far", 4)+classes(fmt.Sprintf("users = [\"%d\"]", alice)), "")
	c.awaitPlan("logs", a, b)
	as := func(uid uint32, args ...string) rig.Result {
		cmd := a.Command(strings.NewReader("data"), args...)
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid, Gid: uid, Groups: []uint32{writers}}}
		return rig.Run(t, cmd)
	}
	for _, step := range []struct {
		uid     uint32
		command string
		allowed bool
	}{
		{alice, "put private x", true}, {alice, "get private x", true},
		{bob, "put private y", false}, {bob, "get private x", false}, // only b's configuration forbids it
		{alice, "put logs mine", true}, {bob, "get logs mine", false}, // by the file's mode
		{alice, "hold logs/mine", false},
	} {
		if r := as(step.uid, strings.Fields(step.command)...); (r.Code == 0) != step.allowed {
			t.Errorf("uid %d, %s: %+v", step.uid, step.command, r)
		}
	}
	if r := as(bob, "ls"); strings.Contains(r.Stdout, "private") || !strings.Contains(r.Stdout, "mine") {
		t.Errorf("bob's listing: %+v", r)
	}
	var st syscall.Stat_t
	if err := syscall.Stat(b.Dir+"/far/private/x", &st); err != nil || st.Uid != alice {
		t.Errorf("the file belongs to %d (%v)", st.Uid, err)
	}
}

func TestCerts(t *testing.T) {
	dir := t.TempDir() + "/certs"
	for _, step := range []struct {
		args, want string
		code       int
	}{
		{"a b", "made " + dir + "/ca.pem", 0},
		{"a c", "kept " + dir + "/a.pem and a-key.pem\nmade", 0},
		{"d ../e", `"../e" cannot name a certificate`, 2},
		{"ca", "taken for the CA", 2},
	} {
		r := rig.Run(t, exec.Command(rig.Binary(t, "vatd"), append([]string{"certs", "--dir", dir}, strings.Fields(step.args)...)...))
		if r.Code != step.code || !strings.Contains(r.Stdout+r.Stderr, step.want) {
			t.Errorf("%s: %+v", step.args, r)
		}
	}
	if files, _ := os.ReadDir(dir); len(files) != 8 {
		t.Errorf("made %v", files)
	}
}
