package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/daemon/cluster"
)

func newCertsCommand() *cobra.Command {
	var dir string
	var hosts []string
	cmd := &cobra.Command{
		Use:   "certs --dir DIR NODE...",
		Short: "Make a CA, if there is none, and a certificate for each node",
		Long: `Make a CA in DIR, if there is none, and a certificate for each node, valid for ten
years. NODE is the name in its [node] section. A node needs ca.pem, NODE.pem and
NODE-key.pem; ca-key.pem is needed only here. Files that exist are kept: to renew
a certificate, remove its two files first.`,
		Example: `  vatd certs --dir certs a b c
  vatd certs --dir certs --host etcd1.example.net,192.0.2.7 etcd1`,
		Args: cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, nodes []string) error {
			if dir == "" {
				return cli.BadInputf("name the certificates' folder with --dir")
			}
			for _, name := range slices.Concat(hosts, nodes) {
				if err := cluster.CheckCertName(name); err != nil && (net.ParseIP(name) == nil || slices.Contains(nodes, name)) {
					return cli.BadInput(err)
				}
			}
			return makeCerts(cmd.OutOrStdout(), dir, nodes, hosts)
		},
	}
	cmd.Flags().StringVar(&dir, "dir", "", "the folder of the CA and the certificates")
	cmd.Flags().StringSliceVar(&hosts, "host", nil, "further host names or IP addresses to certify: etcd's certificate needs them, a node's does not")
	return cmd
}

func makeCerts(w io.Writer, dir string, nodes, hosts []string) error {
	ca, made, err := cluster.OpenAuthority(dir)
	if err != nil {
		return err
	}
	tell := func(verb, name string) {
		fmt.Fprintf(w, "%s %s.pem and %s-key.pem\n", verb, cli.Text(filepath.Join(dir, name)), name)
	}
	if made {
		tell("made", "ca")
	}
	for _, node := range nodes {
		verb, err := "made", ca.Issue(node, hosts...)
		if errors.Is(err, fs.ErrExist) {
			if err = checkCert(dir, node); err != nil {
				return fmt.Errorf("remove %s's files, which will not do: %w", node, err)
			}
			verb = "kept"
		}
		if err != nil {
			return err
		}
		tell(verb, node)
	}
	return nil
}

func checkCert(dir, node string) error {
	identity, err := cluster.LoadIdentity(dir, node)
	if err != nil {
		return err
	}
	return identity.CheckDates(time.Now())
}
