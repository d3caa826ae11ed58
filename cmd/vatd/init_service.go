package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/systemd"
)

// grantService opens the vats to the packaged service, if the configuration is the service's.
func grantService(w io.Writer, path string, cfg *config.Config) error {
	service := systemd.Installed(path)
	if service == nil {
		return nil
	}
	needs := systemd.Needs{StateDir: cfg.Node.StateDir, Socket: cfg.Node.Socket, Network: cfg.Cluster != nil || cfg.Node.MetricsListen != ""}
	for _, v := range cfg.Vats {
		needs.Vats = append(needs.Vats, v.Path)
	}
	changed, err := service.Grant(needs)
	if err == nil && len(changed) > 0 {
		fmt.Fprintf(w, "the service may write to these vats from its next start: run 'systemctl enable --now vatd', or if it is running 'systemctl restart %s'\n",
			strings.Join(changed, " "))
	}
	return err
}
