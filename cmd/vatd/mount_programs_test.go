package main

import (
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/cmd/internal/rig"
)

func TestMountPassesPosixtest(t *testing.T) {
	needsMount(t)
	rig.Binary(t, "vatd")
	// On ext4 the test of large extended attributes would be skipped.
	disk, err := os.MkdirTemp("", "vatd-")
	rig.Must(t, err)
	t.Cleanup(func() { _, _ = unix.Unmount(disk, unix.MNT_DETACH), os.Remove(disk) })
	rig.Must(t, unix.Mount("tmpfs", disk, "tmpfs", 0, "size=256m"))
	t.Setenv("TMPDIR", disk)
	m := startMounted(t)
	for _, name := range slices.Sorted(maps.Keys(posixtest.All)) {
		// This one wants a process's lock to conflict with its own. POSIX says otherwise, and so
		// does ext4; TestMountServesUnmodifiedPrograms has locks between processes.
		if name == "FcntlFlockLocksFile" {
			continue
		}
		t.Run(name, func(t *testing.T) {
			dir := m.root + "/video/" + name
			rig.Must(t, os.MkdirAll(dir, 0o755))
			posixtest.All[name](t, dir)
		})
	}
}

// These scripts run in a directory under the mount. Each fails unless what it wrote reads back.
const (
	fioScript = `for engine in psync mmap; do
	fio --name=$engine --ioengine=$engine --rw=randwrite --bsrange=4k-64k --size=4m --nrfiles=4 --numjobs=2 --end_fsync=1 \
		--verify=crc32c --verify_fatal=1 --verify_state_save=0 >/dev/null
done
fio --name=direct --direct=1 --rw=write --bs=64k --size=1m --verify=md5 --verify_fatal=1 --verify_state_save=0 >/dev/null`

	sqliteScript = `for mode in delete wal; do
	sqlite3 $mode.db "pragma journal_mode=$mode; create table t(n)" >/dev/null
	for writer in 1 2 3; do
		seq 15 | sed 's/.*/insert into t values(&);/' | sqlite3 -bail -cmd '.timeout 60000' $mode.db &
	done
	wait
	test "$(sqlite3 $mode.db 'select count(*), sum(n) from t; pragma integrity_check' | xargs)" = "45|360 ok"
done`
)

func TestMountServesUnmodifiedPrograms(t *testing.T) {
	m := startMounted(t, "ffmpeg", "tcpdump", "rsync", "tar", "sqlite3", "fio", "setfacl", "setfattr", "ip", "unshare", "flock")
	m.sh(`mkdir -p source/d/e source/empty; cd source
for i in $(seq 30); do head -c $((i * 999)) /dev/urandom >d/e/$i; done
ln d/e/1 hard; ln -s d/e/2 soft; mkfifo fifo; truncate -s 9M sparse
chown 61001:62001 d/e/3 d; chmod 2750 d; setfacl -m u:61002:r d/e/4; setfacl -dm g:62002:rx d/e; setfattr -n user.k -v v d/e/5
touch -d 2020-01-01 d/e/6 d/e d`)
	const sameAsSource = `test -z "$(rsync -aHAXcni --delete --modify-window=-1 ../../../source/ . | tee /dev/stderr)"`
	for name, script := range map[string]string{
		"fio":    fioScript,
		"sqlite": sqliteScript,
		"flock":  `touch lock; flock lock sh -c '! flock -n lock true'; flock -n lock true`,
		"exec":   `cp /bin/echo .; test "$(./echo it runs)" = "it runs"`,
		"tar":    `tar -C ../../../source --format=posix --acls --xattrs -Sc . | tar --acls --xattrs -x; ` + sameAsSource,
		// The second run replaces each file, most of them from another vat. Without the
		// window, rsync does not set a date that is right to the second.
		"rsync": `rsync -aHAX --modify-window=-1 ../../../source/ .; rsync -aHAXI --modify-window=-1 ../../../source/ .; ` + sameAsSource,
		"ffmpeg": `ffmpeg -v error -f lavfi -i testsrc=d=6:s=64x48:r=10 -g 10 -c:v mpeg2video -f hls -hls_time 1 -hls_list_size 0 -hls_flags temp_file live.m3u8
ffmpeg -v error -i live.m3u8 -c copy -movflags +faststart whole.mp4
test "$(ffmpeg -v error -xerror -i whole.mp4 -f framecrc - | grep -c '^0,')" = 60`,
		"tcpdump": `unshare --net bash -ec 'ip link set lo up
timeout 60 tcpdump -i lo -Z root --immediate-mode -c 100 -C 1 -w cap udp 2>/dev/null &
while kill -0 $! 2>/dev/null; do dd if=/dev/zero bs=30000 count=1 status=none >/dev/udp/127.0.0.1/9; done
wait $!'
test "$(ls | wc -l)" -ge 3
test "$(for f in cap*; do tcpdump -Z root -qnr $f 2>/dev/null; done | wc -l)" = 100`,
	} {
		t.Run(name, func(t *testing.T) {
			cmd := exec.Command("sh", "-ec", script)
			cmd.Dir = m.root + "/video/" + name
			rig.Must(t, os.MkdirAll(cmd.Dir, 0o755))
			if r := rig.Run(t, cmd); r.Code != 0 {
				t.Fatalf("exit %d\n%s%s", r.Code, r.Stdout, r.Stderr)
			}
		})
	}
	m.wantOn("abc", "video/rsync/d/e/*")
	m.prints(`for v in a b c; do (cd $v; find video ! -type d); done | sort | uniq -d`, "")
	m.sh("vatctl rescan") // writes to mapped memory raise no event, on any file system
	m.Check()
}

// Without root there is no passthrough, so this is also the test of data that passes through the mount.
func TestMountWithoutRoot(t *testing.T) {
	needsMount(t, "fusermount3", "setpriv", "unshare", "fio", "sqlite3")
	m := &mounted{Node: rig.New(t, "n", mountConfig("256MiB"))}
	rig.Must(t, os.WriteFile(m.Dir+"/script", []byte(`
vatd mount --config vatd.toml m 2>mount.log & mount=$!
trap 'kill $mount 2>/dev/null || true' EXIT
until grep -q mounted mount.log; do kill -0 $mount; sleep 0.01; done
mkdir m/video
(cd m/video
`+fioScript+"\n"+sqliteScript+`)
kill $mount; wait $mount
test -z "$(ls m)"`), 0o644))
	// Most machines let everybody open /dev/fuse. The test has a device of its own that does.
	m.sh(`mkdir m dev; chown -R 61001:61001 .
unshare --mount sh -ec 'mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
echo user:x:61001:61001::/:/bin/sh >dev/passwd; mount --bind dev/passwd /etc/passwd
setpriv --reuid=61001 --regid=61001 --clear-groups sh -e script' || { cat mount.log; exit 1; }`)
	if !strings.Contains(m.mountLog(), "passes through the mount") || len(m.vatsWith("video/psync*")) < 2 {
		t.Fatalf("the files are on %q, and the log is:\n%s", m.vatsWith("video/psync*"), m.mountLog())
	}
}
