package main

import (
	"context"
	"encoding/json"
	"net"
	"net/http"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/api"
)

// answerFor is how long a vatd that cannot start answers its callers before it exits.
const answerFor = 500 * time.Millisecond

// tellCallers answers those who wait on systemd's socket with why vatd cannot
// start. Otherwise they would wait, without a word, through restart after restart.
func tellCallers(socket net.Listener, cause error) {
	type messageKey struct{}
	server := http.Server{
		ReadHeaderTimeout: answerFor,
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			message := "it cannot start; 'journalctl -u vatd' says why"
			if isOwnUserOrRoot(conn) { // the cause may quote the configuration
				message = "it cannot start: " + cause.Error()
			}
			return context.WithValue(ctx, messageKey{}, message)
		},
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			message, _ := r.Context().Value(messageKey{}).(string)
			w.Header().Set("Content-Type", "application/json")
			w.Header().Set("Connection", "close")
			w.WriteHeader(http.StatusServiceUnavailable)
			_ = json.NewEncoder(w).Encode(api.Error{Code: api.CodeNotRunning, Message: message}) // the caller has gone
		}),
	}
	go func() { _ = server.Serve(socket) }() // Shutdown ends it
	time.Sleep(answerFor)
	ctx, cancel := context.WithTimeout(context.Background(), answerFor)
	defer cancel()
	_ = server.Shutdown(ctx) // the process is about to exit
}

func isOwnUserOrRoot(conn net.Conn) (trusted bool) {
	raw, err := conn.(*net.UnixConn).SyscallConn()
	if err != nil {
		return false
	}
	err = raw.Control(func(fd uintptr) {
		caller, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
		trusted = err == nil && (caller.Uid == 0 || int(caller.Uid) == os.Geteuid())
	})
	return err == nil && trusted
}
