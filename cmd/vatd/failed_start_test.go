package main

import (
	"bytes"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/vatd-project/vatd/cmd/internal/rig"
)

// The test holds the socket and starts vatd again and again, as systemd does.
func TestAFaultyConfigurationIsToldToThoseWhoWait(t *testing.T) {
	n := rig.New(t, "n", logVat)
	n.Configure(logVat + "colour = 1\nflavour = 2\n")
	socket, err := net.ListenUnix("unix", &net.UnixAddr{Name: n.Socket})
	rig.Must(t, err)
	defer socket.Close()
	file, err := socket.File()
	rig.Must(t, err)
	defer file.Close()
	status, said, ended := n.Command(nil, "status"), &bytes.Buffer{}, make(chan error, 1)
	status.Stderr = said
	rig.Must(t, status.Start())
	defer func() { _ = status.Process.Kill() }()
	go func() { ended <- status.Wait() }()
	rig.Eventually(t, "vatctl ends", func() bool {
		vatd := exec.Command("sh", "-c", `LISTEN_PID=$$ LISTEN_FDS=1 exec "$0" --config "$1"`, rig.Binary(t, "vatd"), n.Dir+"/vatd.toml")
		vatd.ExtraFiles = []*os.File{file}
		if r := rig.Run(t, vatd); r.Code != 2 {
			t.Fatalf("vatd: %+v", r)
		}
		return len(ended) > 0
	})
	if err := <-ended; status.ProcessState.ExitCode() != 4 || !strings.Contains(said.String(), `unknown key "colour"`) {
		t.Errorf("%v: %s", err, said)
	}
}
