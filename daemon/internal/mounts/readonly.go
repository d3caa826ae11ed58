package mounts

import (
	"os"
	"slices"
	"strings"
)

const (
	readOnlyFileSystem = "its file system is read-only; see the kernel's log, repair it and mount it again"
	readOnlySandbox    = "the disk is writable, but the service's sandbox does not let vatd write there yet; run 'vatd init', then 'systemctl restart vatd'"
	readOnlyMount      = "the disk is writable, but is mounted read-only here; mount it read-write, or if vatd runs in a sandbox, allow the path there and restart vatd"
)

// WhyReadOnly explains a mount that has been found read-only, and says how to mend it.
func (m Mount) WhyReadOnly() string {
	switch {
	case !m.ReadOnlyView:
		return readOnlyFileSystem
	case os.Getenv("INVOCATION_ID") != "": // systemd sets it for a unit's processes
		return readOnlySandbox
	}
	return readOnlyMount
}

// forbidsWrites also knows the options by which ext4 shows that it has met an error.
func forbidsWrites(options string) bool {
	return slices.ContainsFunc(strings.Split(options, ","), func(o string) bool { return o == "ro" || o == "emergency_ro" || o == "shutdown" })
}
