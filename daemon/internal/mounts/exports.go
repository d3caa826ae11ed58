package mounts

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// ExportTables list what this machine serves by NFS, and anybody may read them.
// The first is nfs-utils' and is complete. The second is the kernel's, which has
// only the exports in use, but also those of a server whose files vatd cannot see.
// Tests name others.
var ExportTables = []string{"/var/lib/nfs/etab", "/proc/fs/nfs/exports"}

// WritableExport returns an export through which NFS clients may be writing
// below dir, or "". In doubt it returns one, which only makes vatd wait longer.
func WritableExport(dir string) string {
	var exports []string
	for _, table := range ExportTables {
		text, _ := os.ReadFile(table) // most machines have neither
		exports = append(exports, parseWritable(string(text))...)
	}
	if len(exports) == 0 {
		return ""
	}
	slices.Sort(exports)
	return Read().overlapping(slices.Compact(exports), Resolve(dir))
}

// parseWritable reads lines such as "/srv/a\040b	10.0.0.0/8(rw,sync)".
func parseWritable(text string) (exports []string) {
	for line := range strings.Lines(text) {
		path, client, _ := strings.Cut(line, "\t")
		_, options, _ := strings.Cut(client, "(")
		options, _, _ = strings.Cut(options, ")")
		if filepath.IsAbs(path) && slices.Contains(strings.Split(options, ","), "rw") {
			exports = append(exports, filepath.Clean(unescape(path)))
		}
	}
	return exports
}

// overlapping returns the first export that has files in common with dir.
func (t Table) overlapping(exports []string, dir string) string {
	own := t.Of(dir)
	// NFSv4 servers often export a tree of bind mounts, so paths within the file system are compared too.
	shows := func(m Mount, path string) bool {
		return m.Device != "" && m.Device == own.Device && nested(m.inside(path), own.inside(dir))
	}
	for _, export := range exports {
		below := func(m Mount) bool { return Under(m.Point, export) && shows(m, m.Point) }
		if nested(export, dir) || shows(t.Of(export), export) || slices.ContainsFunc(t, below) {
			return export
		}
	}
	return ""
}

// inside turns a path on the mount into one from the root of its file system.
func (m Mount) inside(path string) string {
	return filepath.Join(m.Root, strings.TrimPrefix(path, m.Point))
}

func nested(a, b string) bool { return Under(a, b) || Under(b, a) }
