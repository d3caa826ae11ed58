package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
)

func needPrograms(t *testing.T, programs ...string) {
	t.Helper()
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			t.Skip("needs " + program)
		}
	}
}

// runIn runs a program that must succeed, and have nothing to complain of.
func runIn(t *testing.T, dir string, words ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), words[0], words[1:]...)
	cmd.Dir = dir
	r := rig.Run(t, cmd)
	if r.Code != 0 || r.Stderr != "" {
		t.Fatalf("%q: exit %d: %s", words, r.Code, r.Stderr)
	}
	return r.Stdout
}

func glob(t *testing.T, pattern string) []string {
	t.Helper()
	paths, err := filepath.Glob(pattern)
	rig.Must(t, err)
	return paths
}

func TestSurvivingSegmentsOfFfmpegPlay(t *testing.T) {
	needPrograms(t, "ffmpeg")
	const capacity, seconds, rate = 256 << 10, 60, 5
	n := rig.New(t, "n", adoptingConfig(t, "HLS", capacity)).Start()
	dir := n.Dir + "/v/video/door"
	rig.Must(t, os.MkdirAll(dir, 0o755))
	// Noise does not compress, so a small picture makes enough bytes. The read rate spreads the writing over two seconds.
	runIn(t, dir, strings.Fields(fmt.Sprintf("ffmpeg -nostdin -v error -readrate 30 -f lavfi -i color=s=96x96:r=%d:d=%d,noise=alls=80:allf=t "+
		"-c:v libx264 -preset ultrafast -qp 30 -g %[1]d -f hls -hls_time 1 -hls_list_size 0 -hls_segment_type fmp4 -hls_segment_filename %%03d.m4s live.m3u8", rate, seconds))...)
	rig.JSON[api.Reclaimed](n, "reclaim")
	if s := rig.JSON[api.Status](n, "status").Vats[0]; s.DeletedBytes < 3*capacity || s.UsedBytes > capacity {
		t.Fatalf("the vat has not turned over three times: %+v", s)
	}
	n.Check()
	n.Stop() // or it would make room for the playlist below
	segments := glob(t, dir+"/*.m4s")
	if len(segments) < 3 || !strings.HasSuffix(segments[0], fmt.Sprintf("%03d.m4s", seconds-len(segments))) {
		t.Fatalf("the survivors are not the newest segments: %q", segments)
	}
	// The playlist that ffmpeg wrote still names the segments that have gone, so a player starts after them.
	playlist, err := os.ReadFile(dir + "/live.m3u8")
	rig.Must(t, err)
	entries := strings.Split(string(playlist), "#EXTINF")
	rig.Must(t, os.WriteFile(dir+"/rest.m3u8", []byte(strings.Join(slices.Delete(entries, 1, len(entries)-len(segments)), "#EXTINF")), 0o644))
	frames := runIn(t, dir, strings.Fields("ffmpeg -nostdin -v error -xerror -i rest.m3u8 -f framecrc -")...)
	if got := strings.Count(frames, "\n0,"); got != rate*len(segments) {
		t.Errorf("%d segments gave %d frames", len(segments), got)
	}
}

func TestLogrotateLosesNothingProtected(t *testing.T) {
	needPrograms(t, "logrotate", "gzip")
	for _, way := range []string{"nocompress", "compress"} {
		t.Run(way, func(t *testing.T) {
			t.Parallel()
			const capacity, size, rounds = 256 << 10, 48 << 10, 16
			n := rig.New(t, "n", adoptingConfig(t, "Logs", capacity)).Start()
			dir := n.Dir + "/v/logs/app"
			rig.Must(t, os.MkdirAll(dir, 0o755))
			rig.Must(t, os.WriteFile(n.Dir+"/rotate.conf", fmt.Appendf(nil, "%s/app.log {\nrotate 99\ncreate\n%s\n}\n", dir, way), 0o644))
			rotate := func(round int) {
				writeAged(t, dir+"/app.log", noise(round, size), time.Duration(rounds-round)*time.Hour)
				runIn(t, n.Dir, "logrotate", "--force", "--state", "rotate.state", "rotate.conf")
				rig.JSON[api.Reclaimed](n, "reclaim")
			}
			rotate(0)
			rig.JSON[api.Pins](n, "hold", glob(t, dir+"/app.log.1*")[0])
			for round := 1; round < rounds; round++ {
				rotate(round)
			}
			// A quiet program's log is older than all the others.
			writeAged(t, dir+"/app.log", []byte("quiet"), 400*24*time.Hour)
			rig.JSON[api.Reclaimed](n, "reclaim")
			for name, want := range map[string][]byte{"app.log": []byte("quiet"), "app.log.1": noise(rounds-1, size), "app.log." + strconv.Itoa(rounds): noise(0, size)} {
				if way == "compress" && name != "app.log" {
					name += ".gz"
				}
				if runIn(t, dir, "gzip", "-dcf", name) != string(want) {
					t.Errorf("%s has other contents", name)
				}
			}
			if s := rig.JSON[api.Status](n, "status").Vats[0]; s.DeletedBytes < 2*capacity || s.UsedBytes > capacity {
				t.Errorf("the vat has not turned over: %+v", s)
			}
			n.Check()
		})
	}
}

func TestLogrotateWorksInADirectoryThatPlaceTookOver(t *testing.T) {
	needPrograms(t, "logrotate")
	n := startAccessNode(t, "+chown,+dac_override,+fowner,+lease")
	n.want(0, 0, `mkdir -m 755 v/open v/open/released; echo old >v/open/app.log; echo old >v/open/released/app.log
		chgrp 62001 v/open/released; chmod 1775 v/open/released
		printf '%s\n' "$PWD/v/open/*.log $PWD/v/open/released/*.log {" 'rotate 3' create compress '}' >rotate.conf; chmod 644 rotate.conf`)
	for range 2 {
		for _, uid := range []uint32{accessAlice, accessBob, accessAdmin} {
			n.want(0, uid, `for sub in "" released; do echo x >>"$(vatctl place open --subdir "$sub")/$(id -u).log"; done`)
		}
		n.want(0, 0, "PATH=$PATH:/usr/sbin logrotate --force --state rotate.state rotate.conf")
	}
	n.says(0, 0, "zcat v/open/app.log.2.gz v/open/released/app.log.2.gz v/open/61001.log.1.gz", "old\nold\nx")
	n.want(1, accessStranger, "touch v/open/x")
	n.want(1, accessBob, "rm -f v/open/61001.log")
	n.want(1, 0, "setpriv --reuid=61005 --regid=0 --clear-groups touch v/open/x")
}

func TestRsyncLosesNothingProtected(t *testing.T) {
	needPrograms(t, "rsync")
	const capacity, size, files = 1 << 20, 32 << 10, 12
	n := rig.New(t, "n", adoptingConfig(t, "Copies", capacity)+"[[class]]\nname = \"spare\"\ncurve = { shape = \"constant\", initial = 99 }\n")
	for i := range 2 * files {
		writeAged(t, fmt.Sprintf("%s/v/spare/%d", n.Dir, i), noise(i, size), time.Hour)
	}
	n.Start()
	for round := range 2 { // the second replaces what the first brought
		for i := range files { // long past max_age, and worth less than all else
			writeAged(t, fmt.Sprintf("%s/from/host/%d/%d", n.Dir, i%3, i), noise(round*files+i, size), time.Duration(900-round)*24*time.Hour)
		}
		runIn(t, n.Dir, "rsync", "-a", "--bwlimit=1M", "from/", "v/copies/")
		rig.JSON[api.Reclaimed](n, "reclaim")
		n.Stop()
		n.Start()
		rig.JSON[api.Reclaimed](n, "reclaim")
		runIn(t, n.Dir, "diff", "-r", "from", "v/copies")
	}
	if left := len(glob(t, n.Dir+"/v/spare/*")); left >= 2*files {
		t.Errorf("no room was needed: %d other files are left", left)
	}
	n.Check()
}
