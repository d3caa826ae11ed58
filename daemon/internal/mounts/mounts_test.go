package mounts

import (
	"slices"
	"strings"
	"testing"
)

func FuzzTables(f *testing.F) {
	f.Add("srv/a b\\\t\n", "36 35 98:0 /x /mnt rw shared:1 - ext4 /dev/sda rw\n1 2 - \\777\n/\t(rw")
	f.Fuzz(func(t *testing.T, point, other string) {
		parse(other).overlapping(parseWritable(other), point)
		escaped := strings.NewReplacer(" ", `\040`, "\t", `\011`, "\n", `\012`, `\`, `\134`).Replace("/" + point)
		if got := parse("1 2 8:1 / " + escaped + " rw - xfs /dev/a rw\n"); !slices.Equal(got, Table{{"8:1", "/", "/" + point, "xfs", "/dev/a", false}}) {
			t.Errorf("read %+v", got)
		}
	})
}

func TestExportsThatReachAVat(t *testing.T) {
	table := parse(`1 0 8:1 / / rw - ext4 /dev/a rw
2 1 8:2 / /srv/disk\0401 rw - xfs /dev/b rw
3 1 8:2 /vat/video /export/video rw - xfs /dev/b rw
4 1 8:2 /other /elsewhere rw - xfs /dev/b rw
5 1 8:3 /vat /second rw - xfs /dev/c rw
`)
	for line, reaches := range map[string]bool{
		`/srv/disk\0401/vat	*(rw,sync,wdelay)`:                 true,
		`/srv/disk\0401	10.0.0.0/8(sync,rw)`:                   true,
		`/srv/disk\0401/vat/video/door	camera(rw)`:             true,
		`/export/video/door	*(rw)`:                             true,
		`/export	*(rw,crossmnt,fsid=0)`:                        true,
		`/srv/disk\0401/vat	*(ro,sync)`:                        false,
		`/	*(ro,root_squash,sync,no_wdelay,v4root,fsid=0)`:     false,
		`/srv/disk\0401/vat2	*(rw)`:                            false,
		`/elsewhere	*(rw)`:                                     false,
		`/second	*(rw)`:                                        false,
		"# Version 1.1\n# Path Client(Flags) # IPs\n# /\t(rw)": false,
	} {
		if got := table.overlapping(parseWritable(line+"\n"), "/srv/disk 1/vat"); (got != "") != reaches {
			t.Errorf("%s: found %q", line, got)
		}
	}
}
