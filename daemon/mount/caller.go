package mount

import (
	"errors"
	"os"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/server"
)

// groupsLife is how long a process's groups are remembered. The kernel checks its present ones as well.
const groupsLife = time.Second

// A caller is a process other than root's that uses the mount. Nil stands for
// root, and for the one user that an unprivileged mount lets in.
type caller struct {
	server.Caller
	groups []int
	home   *callers
}

// callers finds the groups of processes, which a FUSE request does not carry.
type callers struct {
	privileged bool
	gid        int
	groups     []int

	mu    sync.Mutex
	known map[fuse.Caller]*caller
	since time.Time
}

func newCallers() (*callers, error) {
	groups, err := unix.Getgroups()
	return &callers{privileged: os.Geteuid() == 0, gid: os.Getegid(), groups: groups}, err
}

func (c *callers) of(h *fuse.InHeader) *caller {
	if !c.privileged || h.Uid == 0 && int(h.Gid) == c.gid {
		return nil
	}
	c.mu.Lock()
	if time.Since(c.since) > groupsLife {
		c.known, c.since = map[fuse.Caller]*caller{}, time.Now()
	}
	who := c.known[h.Caller]
	c.mu.Unlock()
	if who != nil {
		return who
	}
	who = &caller{Caller: server.Caller{UID: h.Uid, GID: h.Gid}, home: c}
	text, _ := os.ReadFile("/proc/" + strconv.Itoa(int(h.Pid)) + "/status") // one that cannot be seen has no further groups
	_, line, _ := strings.Cut(string(text), "\nGroups:")
	line, _, _ = strings.Cut(line, "\n")
	for field := range strings.FieldsSeq(line) {
		if gid, err := strconv.ParseUint(field, 10, 32); err == nil {
			who.Groups, who.groups = append(who.Groups, uint32(gid)), append(who.groups, int(gid))
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.known[h.Caller] = who
	return who
}

// act runs fn with the caller's rights on files, so that each vat's own file system checks them.
func (who *caller) act(fn func() error) error {
	if who == nil {
		return fn()
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if unix.Setgroups(who.groups) != nil {
		return unix.EACCES
	}
	defer func() {
		// The thread must have its own rights back. As it could change them, only a lack of memory can keep it from that.
		for unix.Setgroups(who.home.groups) != nil || become(0, who.home.gid) != nil {
			time.Sleep(patrolEvery)
		}
	}()
	if become(int(who.UID), int(who.GID)) != nil {
		return unix.EACCES
	}
	return fn()
}

// become changes only the calling thread.
func become(uid, gid int) error {
	err := errors.Join(unix.Setfsgid(gid), unix.Setfsuid(uid))
	// setfsuid reports no failure but by leaving the id as it was.
	if now, _ := unix.SetfsuidRetUid(-1); err == nil && now != uid {
		return unix.EPERM
	}
	return err
}

// withoutWritePrivileges runs fn without the capabilities that let a write keep a set-user-ID bit or exceed a quota.
func withoutWritePrivileges(fn func() error) error {
	runtime.LockOSThread()
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var before [2]unix.CapUserData
	err := unix.Capget(&header, &before[0])
	if err == nil {
		during := before
		during[0].Effective &^= 1<<unix.CAP_FSETID | 1<<unix.CAP_SYS_RESOURCE
		err = unix.Capset(&header, &during[0])
	}
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	err = fn()
	if unix.Capset(&header, &before[0]) == nil {
		runtime.UnlockOSThread()
	}
	return err
}
