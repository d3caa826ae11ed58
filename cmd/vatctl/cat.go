package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/view"
	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/client"
)

func newCatCommand(a *app) *cobra.Command {
	var since, until timeFlag
	cmd := &cobra.Command{
		Use:   "cat CLASS PREFIX",
		Short: "Write out the objects whose names begin with PREFIX, in order of name",
		Long: `Write out the objects whose names begin with PREFIX, one after another in the byte
order of their names, whichever vats and nodes hold them. This joins the segments
of a put again.

--since and --until pick whole objects, by the time that ls shows as WRITTEN. They
take a local time such as 2026-03-01 or "2026-03-01 14:30", a time in RFC 3339, or
how long ago, such as 2h.

If a vat or node does not answer, or an object goes before its turn, cat says so,
writes the rest, and exits with 1. It also exits with 1 if no name begins so.`,
		Example: "  vatctl cat logs app- --since 2h | grep ERROR",
		Args:    cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if !until.IsZero() && !since.Before(until.Time) {
				return cli.BadInputf("--since must be earlier than --until")
			}
			c := a.client()
			objects, missing, err := listByName(cmd.Context(), c, api.ListRequest{Class: args[0], Prefix: api.Path(args[1])})
			if err != nil {
				return err
			} else if len(objects)+len(missing) == 0 {
				return fmt.Errorf("no name in class %s begins with %q; 'vatctl ls %[1]s' lists them", args[0], args[1])
			}
			noteMissing(cmd.ErrOrStderr(), missing)
			objects = slices.DeleteFunc(objects, func(o api.Object) bool {
				return o.Written.Before(since.Time) || !until.IsZero() && !o.Written.Before(until.Time)
			})
			leftOut, err := writeObjects(cmd, c, objects)
			if leftOut > 0 {
				missing = append(missing, view.Count(leftOut, "object"))
			}
			if err == nil && len(missing) > 0 {
				err = fmt.Errorf("the output is incomplete: it lacks %s", strings.Join(missing, ", "))
			}
			return err
		},
	}
	cmd.Flags().Var(&since, "since", "only objects written at or after this time")
	cmd.Flags().Var(&until, "until", "only objects written before this time")
	return cmd
}

// listByName returns the objects in order of name, the newest first where vats share one.
func listByName(ctx context.Context, c *client.Client, req api.ListRequest) (_ []api.Object, missing []string, _ error) {
	type place struct {
		vat  string
		path api.Path
	}
	found := map[place]api.Object{}
	// Twice, since a move can take an object from a vat not yet listed to one already listed.
	for range 2 {
		for page, err := range c.List(ctx, req) {
			if err != nil {
				return nil, nil, err
			}
			for _, o := range page.Objects {
				found[place{o.Vat, o.Path}] = o
			}
			missing = append(missing, page.Missing...)
		}
	}
	slices.Sort(missing)
	return slices.SortedFunc(maps.Values(found), func(x, y api.Object) int {
		return cmp.Or(cmp.Compare(x.Name, y.Name), y.Written.Compare(x.Written))
	}), slices.Compact(missing), nil
}

// writeObjects goes on past an object that cannot be had, but not past one that breaks off.
func writeObjects(cmd *cobra.Command, c *client.Client, objects []api.Object) (leftOut int64, _ error) {
	buffer := make([]byte, 1<<20)
	var last api.Object
	for _, o := range objects {
		if o.Name == last.Name {
			if o.Bytes != last.Bytes || !o.Written.Equal(last.Written) { // or it is the same object, in the middle of a move
				leftOut++
				warn(cmd, "left out %s: a newer file on vat %s has the same name", o.Path, last.Vat)
			}
			continue
		}
		last = o
		data, err := c.Get(cmd.Context(), api.GetRequest{Class: o.Class, Name: string(o.Name)})
		if _, answered := errors.AsType[*api.Error](err); answered && !errors.Is(err, client.ErrUnreachable) {
			leftOut++
			warn(cmd, "left out %s: %v", o.Name, err)
			continue
		} else if err == nil {
			_, err = io.CopyBuffer(struct{ io.Writer }{cmd.OutOrStdout()}, data, buffer)
			err = errors.Join(err, data.Close())
		}
		if err != nil {
			return leftOut, fmt.Errorf("the output breaks off at %q: %w", o.Name, err)
		}
	}
	return leftOut, nil
}

// timeFlag is a flag such as --since 2h or --since 2026-03-01.
type timeFlag struct{ time.Time }

func (f *timeFlag) Type() string { return "time" }

func (f *timeFlag) String() string {
	if f.IsZero() {
		return ""
	}
	return f.Format(time.RFC3339)
}

func (f *timeFlag) Set(text string) error {
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateOnly} {
		if t, err := time.ParseInLocation(layout, strings.Replace(text, " ", "T", 1), time.Local); err == nil {
			f.Time = t
			return nil
		}
	}
	var ago spanFlag
	if ago.Set(text) != nil {
		return errors.New(`give a time such as 2026-03-01, "2026-03-01 14:30" or 2026-03-01T14:30:00Z, or how long ago, such as 2h`)
	}
	f.Time = time.Now().Add(-time.Duration(ago))
	return nil
}
