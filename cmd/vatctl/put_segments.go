package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/vatctl/internal/segment"
	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/client"
)

const (
	// segmentsWaiting is how many may wait in the spool before the writer is held up.
	segmentsWaiting = 4
	// retryWhenStopping replaces --retry once put has been told to stop.
	retryWhenStopping = 5 * time.Second
)

func putSegments(a *app, cmd *cobra.Command, o putOptions, input *os.File) error {
	c := a.client()
	// A misspelt class should show now, and not when the first segment is full.
	for _, err := range c.List(cmd.Context(), api.ListRequest{Class: o.request.Class, Limit: 1}) {
		if err != nil {
			return reportStored(a, cmd, api.Stored{}, err)
		}
		break
	}
	root := cmp.Or(o.spool, filepath.Join(cmp.Or(os.Getenv("TMPDIR"), "/var/tmp"), fmt.Sprint("vatctl-", os.Geteuid())))
	spool, err := segment.OpenSpool(root, fmt.Sprintf("%q", []string{cmp.Or(a.socket, os.Getenv("VATD_SOCKET"), api.DefaultSocket), o.request.Class, o.request.Name}))
	if err != nil {
		return err
	}
	leftovers, err := spool.Leftovers()
	if err != nil {
		return err
	}
	reading, stopReading := context.WithCancel(cmd.Context())
	defer stopReading()
	waiting := make(chan segment.Segment, segmentsWaiting)
	var cutErr error
	go func() {
		defer close(waiting)
		for _, s := range leftovers {
			waiting <- s
		}
		rules := segment.Rules{Size: int64(o.segmentSize), Time: time.Duration(o.segmentTime), Lines: o.lines}
		cutErr = spool.Cut(reading, input, rules, func(s segment.Segment) { waiting <- s })
	}()
	for s := range waiting {
		if err == nil {
			err = storeSegment(a, cmd, c, o, s)
		}
		if err != nil {
			stopReading()
			_ = s.Close() // it stays for the next run
		}
	}
	if err != nil {
		return fmt.Errorf("%w\nwhat was read and not stored is kept in %s; the same command will store it first, so move away a segment that no vat can hold", err, spool.Dir())
	}
	return cutErr
}

// storeSegment tries until the daemon has the segment. It goes on after an
// interrupt, which asks for the stream to be wound up and not for data to be dropped.
func storeSegment(a *app, cmd *cobra.Command, c *client.Client, o putOptions, s segment.Segment) error {
	info, err := s.Stat()
	if err != nil {
		return err
	} else if info.Size() == 0 {
		return s.Remove()
	}
	req, began := o.request, time.Now()
	req.Name, req.Size = s.ObjectName(req.Name), info.Size()
	for pause, tried := 50*time.Millisecond, s.Leftover; ; pause, tried = min(2*pause, 2*time.Second), true {
		stored, err := c.Put(context.WithoutCancel(cmd.Context()), req, io.NewSectionReader(s, 0, req.Size))
		said, _ := errors.AsType[*api.Error](err)
		retryFor := time.Duration(o.retry)
		if cmd.Context().Err() != nil {
			retryFor = min(retryFor, retryWhenStopping)
		}
		switch {
		case err == nil:
			return errors.Join(s.Remove(), reportStored(a, cmd, stored, nil))
		case said != nil && said.Code == api.CodeExists && tried: // only the answer was lost
			return s.Remove()
		case said != nil && said.Code != api.CodeRefused && said.Code != api.CodeUnavailable, time.Since(began) >= retryFor:
			return reportStored(a, cmd, stored, err)
		case pause == 50*time.Millisecond:
			fmt.Fprintf(cmd.ErrOrStderr(), "vatctl: %s; trying again for up to %v\n", cli.Text(err.Error()), retryFor)
		}
		time.Sleep(pause)
	}
}
