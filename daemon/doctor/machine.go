package doctor

import (
	"fmt"
	"math"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/event"
)

// inotifyLimit is the lower of the machine's limit and that of this user namespace.
func inotifyLimit(what string) int {
	limit := math.MaxInt32
	for _, path := range []string{"/proc/sys/fs/inotify/max_user_" + what, "/proc/sys/user/max_inotify_" + what} {
		text, _ := os.ReadFile(path) // what cannot be read does not parse
		if n, err := strconv.Atoi(strings.TrimSpace(string(text))); err == nil {
			limit = min(limit, n)
		}
	}
	return limit
}

// inotify compares the limits with what the vats need: a queue each and a watch
// for each directory, and as much again to measure reads.
func (e exam) inotify(vats []vatReport) findings {
	dirs, atLeast := 0, ""
	for _, v := range vats {
		if dirs += v.dirs; v.moreDirs {
			atLeast = "at least "
		}
	}
	out := e.alerts(event.Polling, api.LevelWarning, "inotify")
	watches, instances := inotifyLimit("watches"), inotifyLimit("instances")
	check := func(what string, limit, need int, of string) {
		if limit < 2*need {
			out.add(api.LevelWarning, "inotify", "", "the limit of %d %s is tight for %s, so changes may be found only by timed scans; "+
				"run 'sysctl fs.inotify.max_user_%s=%d', and put that in /etc/sysctl.d", limit, what, of, what, max(4*need, 1024))
		}
	}
	check("watches", watches, dirs, fmt.Sprintf("%s%d directories", atLeast, dirs))
	check("instances", instances, len(vats), fmt.Sprintf("%d vats", len(vats)))
	if out == nil {
		out.add(api.LevelOK, "inotify", "", "%d watches are allowed, and the vats need %s%d", watches, atLeast, dirs)
	}
	return out
}

// clock compares the date with the newest of the files that vatd wrote.
func (e exam) clock(written time.Time) findings {
	out, now := e.alerts(event.ClockStepped, api.LevelProblem, "clock"), time.Now()
	if out != nil {
		return out
	} else if written.Sub(now) > time.Hour {
		out.add(api.LevelWarning, "clock", "", "the date, %s, is before that of vatd's own files, %s; set it right, unless it was wrong then",
			now.Format(time.DateTime), written.Format(time.DateTime))
	} else {
		out.add(api.LevelOK, "clock", "", "the date is %s", now.Format(time.DateTime+" MST"))
	}
	return out
}

// TimeSync says whether anything keeps the machine's date right. It is apart
// from Examine because vatd's unit keeps the daemon from asking.
func TimeSync() api.Finding {
	var out findings
	switch state, err := unix.Adjtimex(&unix.Timex{}); { // with no modes it only reads
	case err != nil:
		out.add(api.LevelOK, "time-sync", "", "the kernel does not say whether the date is synchronised")
	case state == unix.TIME_ERROR:
		out.add(api.LevelWarning, "time-sync", "", "nothing keeps the date right, and files are aged by it; run chrony or systemd-timesyncd")
	default:
		out.add(api.LevelOK, "time-sync", "", "the date is synchronised")
	}
	return out[0]
}
