package daemon

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/fleet"
)

// ports is where the node takes calls. metrics and peers are nil unless they are configured.
type ports struct{ socket, metrics, peers net.Listener }

// listen takes all of the node's ports, or none.
func listen(o Options, membership *fleet.Membership) (p ports, err error) {
	if address := o.Config.Node.MetricsListen; address != "" {
		if p.metrics, err = net.Listen("tcp", address); err != nil {
			return p, fmt.Errorf("serve metrics: %w; set another metrics_listen in [node]", err)
		}
	}
	if membership != nil {
		p.peers, err = membership.Listen()
	}
	p.socket = o.Socket
	if err == nil && p.socket == nil {
		p.socket, err = listenOnSocket(o.Config.Node.Socket)
	}
	for _, taken := range []net.Listener{p.metrics, p.peers} {
		if err != nil && taken != nil {
			_ = taken.Close() // it has served nobody
		}
	}
	return p, err
}

// listenOnSocket makes the socket. Anyone may connect; their credentials decide what they may do.
func listenOnSocket(path string) (net.Listener, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, fmt.Errorf("make the socket's directory: %w; set socket in [node] to a place that this user can write", err)
	}
	if info, err := os.Lstat(path); err == nil {
		if info.Mode().Type() != fs.ModeSocket {
			return nil, fmt.Errorf("%s is there and is not a socket; remove it, or set another socket in [node]", path)
		}
		conn, err := net.DialTimeout("unix", path, time.Second)
		if err == nil {
			_ = conn.Close()
		}
		if !errors.Is(err, syscall.ECONNREFUSED) {
			return nil, fmt.Errorf("another process is listening on %s; stop it, or set another socket in [node]", path)
		}
		if err := os.Remove(path); err != nil {
			return nil, err
		}
	}
	socket, err := net.Listen("unix", path)
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, 0o666); err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	return socket, nil
}
