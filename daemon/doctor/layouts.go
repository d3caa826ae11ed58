package doctor

import (
	"io"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/vatd-project/vatd/vat"
)

// A layout is a directory that a known program has written, and what keeps it whole.
type layout struct {
	name, dir string
	data      string // one of the files that would be deleted
	needs     []need
}

// A need is a value of a class's key, and a file for which it is needed.
type need struct{ key, value, file string }

// A layoutFinder is given a vat's directories, each after the one above it.
type layoutFinder struct {
	v *vat.Vat
	// marked has the directories with a _SUCCESS file.
	marked map[string]bool
}

func (f *layoutFinder) recognise(dir string, files, dirs []string) (found []layout) {
	for _, l := range []layout{f.hls(dir, files), f.prometheus(dir, files, dirs), f.parquet(dir, files), thumbnails(dir, files)} {
		if len(l.needs) > 0 {
			l.dir, l.data = path.Join(f.v.Path(), dir), vat.Join(dir, l.data)
			found = append(found, l)
		}
	}
	return found
}

// withEnding returns the first name that has one of the endings; "" if none does.
func withEnding(names []string, endings ...string) string {
	for _, name := range names {
		if slices.Contains(endings, strings.ToLower(path.Ext(name))) {
			return name
		}
	}
	return ""
}

// literal is the pattern that matches only text.
var literal = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`, `]`, `\]`, `{`, `\{`, `}`, `\}`, `!`, `\!`).Replace

// initSegment finds the file that all the segments of a playlist depend on (RFC 8216, section 4.3.2.5).
var initSegment = regexp.MustCompile(`(?m)^#EXT-X-MAP:.*URI="([^"/]+)"`)

const (
	// playlistHead is enough for the tags ahead of a playlist's first segment.
	playlistHead = 4096
	// maxPlaylists is more than the renditions of one stream.
	maxPlaylists = 16
)

func (f *layoutFinder) hls(dir string, files []string) layout {
	l, read := layout{name: "an HLS stream", data: withEnding(files, ".m4s", ".ts")}, 0
	for _, name := range files {
		if l.data == "" || path.Ext(name) != ".m3u8" || read == maxPlaylists {
			continue
		}
		read++
		l.needs = append(l.needs, need{"exclude", "**/*.m3u8", vat.Join(dir, name)})
		if m := initSegment.FindStringSubmatch(f.head(vat.Join(dir, name))); m != nil {
			l.needs = append(l.needs, need{"exclude", "**/" + literal(m[1]), vat.Join(dir, m[1])})
		} else if slices.Contains(files, "init.mp4") {
			l.needs = append(l.needs, need{"exclude", "**/init.mp4", vat.Join(dir, "init.mp4")})
		}
	}
	return l
}

// head returns the start of a file, or as much of it as can be read.
func (f *layoutFinder) head(path string) string {
	file, err := f.v.OpenFile(path)
	if err != nil {
		return ""
	}
	defer file.Close()
	text, _ := io.ReadAll(io.LimitReader(file, playlistHead))
	return string(text)
}

// ulid is the name of a block. It starts with the time, and so with "01" until the year 2039.
var ulid = regexp.MustCompile(`^0[0-9A-HJKMNP-TV-Z]{25}$`)

func (f *layoutFinder) prometheus(dir string, files, dirs []string) layout {
	i := slices.IndexFunc(dirs, ulid.MatchString)
	if i < 0 {
		return layout{}
	}
	l := layout{name: "Prometheus blocks", data: dirs[i] + "/meta.json"}
	if _, err := f.v.Stat(vat.Join(dir, l.data)); err != nil {
		return layout{}
	}
	l.needs = []need{{"bundles", vat.Join(literal(dir), "0*"), vat.Join(dir, l.data)}}
	for _, name := range []string{"wal", "wbl", "chunks_head", "lock", "queries.active"} {
		if slices.Contains(dirs, name) || slices.Contains(files, name) {
			l.needs = append(l.needs, need{"exclude", literal(vat.Join(dir, name)), vat.Join(dir, name)})
		}
	}
	return l
}

func (f *layoutFinder) parquet(dir string, files []string) layout {
	const marker = "_SUCCESS"
	if f.marked == nil {
		f.marked = map[string]bool{}
	}
	if slices.Contains(files, marker) {
		f.marked[dir] = true
	}
	l, job := layout{name: "Parquet partitions", data: withEnding(files, ".parquet")}, dir
	for job != "" && !f.marked[job] {
		job, _ = vat.Split(job)
	}
	if l.data == "" || dir == "" || !f.marked[job] {
		return layout{}
	}
	l.needs = []need{{"bundles", partitionsLike(dir), vat.Join(dir, l.data)}}
	if job != dir { // it stands for the whole table, and outlives each partition
		l.needs = append(l.needs, need{"exclude", literal(vat.Join(job, marker)), vat.Join(job, marker)})
	}
	return l
}

// partitionsLike is the pattern of a partition's directory and its like: of key=value the key stays, and dates go.
func partitionsLike(dir string) string {
	parts := strings.Split(literal(dir), "/")
	for i, part := range parts {
		if key, _, keyed := strings.Cut(part, "="); keyed {
			parts[i] = key + "=*"
		} else if i > 0 && (i == len(parts)-1 || strings.Trim(part, "0123456789-") == "") {
			parts[i] = "*"
		}
	}
	return strings.Join(parts, "/")
}

func thumbnails(dir string, files []string) layout {
	l, videos := layout{name: "thumbnails beside videos"}, map[string]string{}
	for i, name := range files {
		if withEnding(files[i:i+1], ".mp4", ".mkv", ".mov", ".avi", ".webm", ".ts") != "" {
			videos[name], videos[strings.TrimSuffix(name, path.Ext(name))] = name, name
		}
	}
	for i, name := range files {
		ending := path.Ext(name)
		video := videos[strings.TrimSuffix(name, ending)]
		if video == "" || withEnding(files[i:i+1], ".jpg", ".jpeg", ".png", ".webp", ".gif", ".json", ".xml", ".srt", ".vtt") == "" {
			continue
		} else if !slices.ContainsFunc(l.needs, func(n need) bool { return n.value == ending }) {
			l.data, l.needs = video, append(l.needs, need{"sidecars", ending, vat.Join(dir, name)})
		}
	}
	return l
}
