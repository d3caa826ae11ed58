package server

import (
	"context"
	"log/slog"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/client"
)

// TestNoCallFailsAcrossRestarts holds the socket as systemd does, while one
// server follows another under callers that keep or renew their connections.
func TestNoCallFailsAcrossRestarts(t *testing.T) {
	dir, err := os.MkdirTemp("", "vatd-") // t.TempDir is too long for a socket
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	socket, err := net.ListenUnix("unix", &net.UnixAddr{Name: dir + "/s"})
	if err != nil {
		t.Fatal(err)
	}
	defer socket.Close()
	held, err := socket.File()
	if err != nil {
		t.Fatal(err)
	}
	defer held.Close()

	var callers sync.WaitGroup
	var calls atomic.Int64
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer callers.Wait()
	defer stop()
	for i := range 4 {
		callers.Go(func() {
			c := client.New(dir + "/s")
			defer c.Close()
			for ctx.Err() == nil {
				if _, err := c.Place(ctx, api.PlaceRequest{}); err != nil && ctx.Err() == nil {
					t.Errorf("call %d: %v", calls.Load(), err)
					stop()
				}
				if calls.Add(1); i%2 == 0 {
					c.Close()
				}
			}
		})
	}
	for range 20 {
		s := New(func(Caller) Role { return Admin }, slog.New(slog.DiscardHandler))
		Command(s, "/v1/place", func(context.Context, api.PlaceRequest) (api.Placement, error) { return api.Placement{}, nil })
		listener, err := net.FileListener(held)
		if err != nil {
			t.Fatal(err)
		}
		served := make(chan error)
		go func() { served <- s.Serve(listener) }()
		for enough := calls.Load() + 50; calls.Load() < enough && ctx.Err() == nil; {
			time.Sleep(time.Millisecond)
		}
		s.Shutdown(ctx)
		if err := <-served; err != nil {
			t.Fatal(err)
		}
	}
	if ctx.Err() != nil {
		t.Fatal("the callers did not get through")
	}
}
