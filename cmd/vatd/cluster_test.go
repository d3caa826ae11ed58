package main

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/cluster"
)

func clusterVat(name string, mebibytes int) string {
	return fmt.Sprintf("[[vat]]\nname = %q\npath = \"$DIR/%[1]s\"\ncapacity = \"%dMiB\"\n", name, mebibytes)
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
