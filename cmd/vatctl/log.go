package main

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/view"
	"github.com/vatd-project/vatd/daemon/api"
)

func newLogCommand(a *app) *cobra.Command {
	var req api.DecisionsRequest
	var follow bool
	var after uint64
	cmd := &cobra.Command{
		Use:   "log",
		Short: "List or follow this node's deletions, moves and refusals",
		Long: `List this node's latest deletions, moves and refusals.

With --follow, print each as it is made, with its id, until interrupted. A writer
may follow too, and sees the classes that it may use. It waits out a restart of the
daemon. To go on in a later run, give the last id as --after. Where entries may
have been lost it says so, with --json in a line {"gap":true}.

In a cluster each node has its own log and ids. --vat reads that of the vat's node.`,
		Example: "  vatctl log --action refused\n  vatctl log --follow --after 0 --class video --json",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			switch given := cmd.Flags().Changed; {
			case !slices.Contains([]api.Action{"", api.ActionDeleted, api.ActionExpired, api.ActionMoved, api.ActionRefused, api.ActionPruned}, req.Action):
				return cli.BadInputf("--action takes deleted, expired, moved, refused or pruned")
			case given("after") && !follow:
				return cli.BadInputf("--after needs --follow")
			case given("limit") && follow:
				return cli.BadInputf("--follow has no limit; --after says where it starts")
			case follow:
				from := api.FollowRequest{Vat: req.Vat, Class: req.Class, Action: req.Action}
				if given("after") {
					from.After = &after
				}
				return followLog(a, cmd, from)
			}
			log, err := a.client().Decisions(cmd.Context(), req)
			return report(a, cmd, log, err, func(w io.Writer) {
				t := cli.NewTable(w, "TIME", "ACTION", "CLASS", "VALUE", "SIZE", "WHAT")
				for _, d := range slices.Backward(log.Decisions) {
					t.Row(cli.Time(d.Time), string(d.Action), d.Class, view.Value(d.Value), cli.Bytes(d.Bytes), cmp.Or(string(d.Path), d.Reason))
				}
				t.Flush()
			})
		},
	}
	cmd.Flags().IntVarP(&req.Limit, "limit", "n", 50, "how many")
	cmd.Flags().StringVar(&req.Vat, "vat", "", "only this vat")
	cmd.Flags().StringVar(&req.Class, "class", "", "only this class")
	cmd.Flags().StringVar((*string)(&req.Action), "action", "", "only deleted, expired, moved or refused; or pruned, for the directories that were removed")
	cmd.Flags().BoolVarP(&follow, "follow", "f", false, "print decisions as they are made")
	cmd.Flags().Uint64Var(&after, "after", 0, "start following after this `ID`; 0 starts at the oldest that is kept")
	return cmd
}

func followLog(a *app, cmd *cobra.Command, req api.FollowRequest) error {
	away := func(err error) { warn(cmd, "%v; waiting for it", err) }
	out := bufio.NewWriter(cmd.OutOrStdout())
	for page, err := range a.client().Follow(cmd.Context(), req, away) {
		if cmd.Context().Err() != nil {
			break
		} else if err != nil {
			return report(a, cmd, page, err, noText)
		}
		if a.json {
			err = encodeLogPage(out, page)
		} else {
			printLogPage(out, page)
		}
		if err := cmp.Or(err, out.Flush()); err != nil {
			return err
		}
	}
	return nil
}

func encodeLogPage(w io.Writer, page api.LogPage) (err error) {
	if page.Gap {
		_, err = fmt.Fprintln(w, `{"gap":true}`)
	}
	lines := json.NewEncoder(w)
	lines.SetEscapeHTML(false)
	for _, e := range page.Entries {
		err = errors.Join(err, lines.Encode(e))
	}
	return err
}

func printLogPage(w io.Writer, page api.LogPage) {
	if page.Gap {
		fmt.Fprintln(w, "gap: entries may have been lost here; 'vatctl ls' lists what is stored now")
	}
	for _, e := range page.Entries {
		fmt.Fprintf(w, "%d  %s  %-7s  %s  %s  %s\n", e.ID, cli.Time(e.Time), e.Action, cli.Text(e.Class), cli.Bytes(e.Bytes), cli.Text(cmp.Or(string(e.Path), e.Reason)))
	}
}
