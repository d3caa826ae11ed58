// Package systemd makes vatd a service: it tells the service manager how the
// daemon stands, takes its socket, writes to the journal, and grants the unit
// the vats' paths. Outside systemd it logs plain lines and does nothing else.
// The units and the rest of the package are in the folder packaging.
package systemd

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/coreos/go-systemd/v22/activation"
	"github.com/coreos/go-systemd/v22/daemon"
)

// statusInterval is the longest that the status line lags.
const statusInterval = 2 * time.Second

// Socket returns the socket that systemd has passed, or nil if there is none.
// Closing it leaves systemd's own copy listening.
func Socket() (net.Listener, error) {
	sockets, err := activation.Listeners()
	if err != nil || len(sockets) == 0 {
		return nil, err
	}
	if len(sockets) > 1 {
		return nil, fmt.Errorf("systemd has passed %d sockets; leave one ListenStream in vatd.socket", len(sockets))
	}
	if _, ok := sockets[0].(*net.UnixListener); !ok {
		return nil, errors.New("systemd has passed a socket that does not say who is calling; give ListenStream in vatd.socket a path, and leave Accept off")
	}
	return sockets[0], nil
}

// notify is best effort: systemd acts on a message that does not come.
func notify(lines ...string) { _, _ = daemon.SdNotify(false, strings.Join(lines, "\n")) }

func statusLine(text string) string { return "STATUS=" + strings.ReplaceAll(text, "\n", " ") }

// Supervise says that the service is ready, and until ctx ends keeps its status
// line current and feeds the watchdog for as long as progressing returns true.
// If either function hangs, the watchdog goes unfed too. It returns at once if
// nobody is listening.
func Supervise(ctx context.Context, status func() string, progressing func() bool) {
	told := status()
	if heard, err := daemon.SdNotify(false, daemon.SdNotifyReady+"\n"+statusLine(told)); !heard && err == nil {
		return
	}
	interval := statusInterval
	watchdog, _ := daemon.SdWatchdogEnabled(false) // a garbled setting is none
	if watchdog > 0 {
		interval = min(interval, max(watchdog/4, time.Millisecond))
	}
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		if watchdog > 0 && progressing() {
			notify(daemon.SdNotifyWatchdog)
		}
		if now := status(); now != told {
			told = now
			notify(statusLine(now))
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

// Reloading shows the service as reloading while reload runs.
func Reloading(reload func()) {
	notify(daemon.SdNotifyReloading, daemon.SdNotifyMonotonicUsec())
	defer notify(daemon.SdNotifyReady)
	reload()
}

// Stopping says that the service is on its way out.
func Stopping() { notify(daemon.SdNotifyStopping, statusLine("finishing the writes in flight")) }
