package released

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/cluster"
)

var (
	helpCommand = regexp.MustCompile(`(?m)^  ([a-z][-a-z0-9]*) `)
	helpFlag    = regexp.MustCompile(`(?m)^  (?:(-\w),|   ) (--[-\w]+)`)
)

// addCommands adds "command WORDS" and "flag WORDS FLAG" for all that --help shows.
func addCommands(t *testing.T, names nameSet) {
	for todo := []string{"vatd", "vatctl"}; len(todo) > 0; todo = todo[1:] {
		command := todo[0]
		names.add("command", command)
		args := strings.Fields(command + " --help")
		args[0] = rig.Binary(t, args[0])
		_, usage, _ := strings.Cut(rig.Output(t, ".", args...), "\nUsage:\n")
		for _, section := range strings.Split(usage, "\n\n")[1:] {
			switch heading, _, _ := strings.Cut(section, "\n"); {
			case strings.HasSuffix(heading, "Flags:"):
				for _, match := range helpFlag.FindAllStringSubmatch(section, -1) {
					for _, spelling := range strings.Fields(match[1] + " " + match[2]) {
						if match[2] != "--help" {
							names.add("flag", command, spelling)
						}
					}
				}
			case strings.HasSuffix(heading, ":") && heading != "Examples:" && heading != "Aliases:":
				for _, match := range helpCommand.FindAllStringSubmatch(section, -1) {
					todo = append(todo, command+" "+match[1])
				}
			}
		}
	}
}

// A daemon is a running node, with a client for its "socket" and one for its "peer" port.
type daemon struct {
	t       *testing.T
	clients map[string]*http.Client
}

func startDaemon(t *testing.T) daemon {
	silentEtcd, err := net.Listen("tcp", "127.0.0.1:0") // a node answers its peers without etcd
	rig.Must(t, err)
	t.Cleanup(func() { rig.Must(t, silentEtcd.Close()) })
	port, err := net.Listen("tcp", "127.0.0.2:0")
	rig.Must(t, err)
	certs := t.TempDir()
	rig.Output(t, ".", rig.Binary(t, "vatd"), "certs", "--dir", certs, "asked", "asking")
	node := rig.New(t, "asked", fmt.Sprintf(`
[[class]]
name = "video"
curve = { shape = "exponential", initial = 50, half_life = "7d" }
[cluster]
etcd = ["http://%s"]
listen = "%s"
certs = %q
`, silentEtcd.Addr(), port.Addr(), certs))
	rig.Must(t, port.Close())
	node.Start()
	identity, err := cluster.LoadIdentity(certs, "asking")
	rig.Must(t, err)
	client := func(dial func() (net.Conn, error)) *http.Client {
		return &http.Client{Transport: &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) { return dial() }}}
	}
	return daemon{t, map[string]*http.Client{
		"socket": client(func() (net.Conn, error) { return net.Dial("unix", node.Socket) }),
		"peer":   client(func() (net.Conn, error) { return tls.Dial("tcp", port.Addr().String(), identity.ClientTLS("asked")) }),
	}}
}

// unknownField ends every request. A route refuses the first field that it does
// not know, so nothing is carried out, and the answer shows how far it has read.
const unknownField = "no_such_field"

func (d daemon) ask(via, method, path, fields string) (status int, readToEnd bool) {
	req, err := http.NewRequestWithContext(d.t.Context(), method, "http://vatd"+path, strings.NewReader(fmt.Sprintf("{%s%q:0}", fields, unknownField)))
	rig.Must(d.t, err)
	answer, err := d.clients[via].Do(req)
	rig.Must(d.t, err)
	defer answer.Body.Close()
	text, err := io.ReadAll(answer.Body)
	rig.Must(d.t, err)
	return answer.StatusCode, strings.Contains(string(text), unknownField)
}

// addRoute adds "route PATH VIA" if the path is served there, and the same with
// GET and with POST if it takes JSON by that method.
func (d daemon) addRoute(names nameSet, path string) {
	for via := range d.clients {
		if status, _ := d.ask(via, http.MethodPost, path, ""); status == http.StatusNotFound {
			continue
		}
		names.add("route", path, via)
		for _, method := range []string{http.MethodGet, http.MethodPost} {
			if _, readToEnd := d.ask(via, method, path, ""); readToEnd {
				names.add("route", path, via, method)
			}
		}
	}
}

// addRequestField adds "request PATH FIELD" if the route takes the field.
func (d daemon) addRequestField(names nameSet, path, field string) {
	if _, readToEnd := d.ask("peer", http.MethodPost, path, fmt.Sprintf("%q:null,", field)); readToEnd {
		names.add("request", path, field)
	}
}

// addListed asks about the routes and request fields of the release.
func (d daemon) addListed(found, released nameSet) {
	for _, words := range released.of("route") {
		if !found["route "+strings.Join(words, " ")] {
			d.addRoute(found, words[0])
		}
	}
	for _, words := range released.of("request") {
		d.addRequestField(found, words[0], words[1])
	}
}

// addAll tries each path, and on each route every JSON field that names has.
func (d daemon) addAll(names, paths nameSet) {
	var fields []string
	for _, words := range names.of("json") {
		fields = append(fields, strings.ToLower(words[1])) // encoding/json ignores case
	}
	slices.Sort(fields)
	fields = slices.Compact(fields)
	for path := range paths {
		d.addRoute(names, path)
		if names["route "+path+" peer POST"] {
			for _, field := range fields {
				d.addRequestField(names, path, field)
			}
		}
	}
}
