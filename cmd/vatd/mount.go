package main

import (
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/mount"
	"github.com/vatd-project/vatd/systemd"
)

func newMountCommand() *cobra.Command {
	var file configFile
	cmd := &cobra.Command{
		Use:   "mount DIR",
		Short: "Show this node's vats as one tree, for any program",
		Long: `Show this node's vats as one tree at DIR, until SIGTERM or umount. The daemon picks
the vat for each new file; while it is not running, the vat with most free space
takes it. A change to the configuration file is followed within two seconds.

As root it serves every user, each with their own rights. Otherwise it mounts
through fusermount3, for the user who runs it.`,
		Example: "  vatd mount /srv/pool",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			// Neither a reload meant for the daemon nor a log pipe that breaks may cut the writers off.
			signal.Ignore(syscall.SIGHUP, syscall.SIGPIPE)
			changed := file.follow()
			cfg, err := file.load()
			if err != nil {
				return err
			}
			ready := func() {
				go systemd.Supervise(cmd.Context(), func() string { return "mounted" }, func() bool { return true })
			}
			return mount.Run(cmd.Context(), mount.Options{Dir: args[0], Config: cfg, Changed: changed, Ready: ready, Log: systemd.NewLogger(cmd.ErrOrStderr(), cli.Text)})
		},
	}
	file.addFlag(cmd)
	return cmd
}

// follow returns a function that loads the file if it has changed, and has then
// stayed the same from one call to the next: an editor may be halfway through it.
func (f *configFile) follow() func() (*config.Config, error) {
	same := func(a, b os.FileInfo) bool {
		return os.SameFile(a, b) && a.ModTime().Equal(b.ModTime()) && a.Size() == b.Size()
	}
	loaded, _ := os.Stat(f.path) // load reports what is wrong with it
	previous := loaded
	return func() (*config.Config, error) {
		now, _ := os.Stat(f.path)
		settled := same(now, previous)
		if previous = now; !settled || same(now, loaded) {
			return nil, nil
		}
		loaded = now
		return f.load()
	}
}
