package main

import (
	"os"
	"strings"
	"testing"

	"github.com/vatd-project/vatd/cmd/internal/rig"
)

func TestHoldAndReleaseThatMissAVatFailAndNameIt(t *testing.T) {
	n := rig.New(t, "n", "[[vat]]\nname = \"w\"\npath = \"$DIR/w\"\ncapacity = \"8MiB\"\n"+logVat).Start()
	rig.Must(t, os.MkdirAll(n.Dir+"/v/logs/case", 0o755))
	rig.Must(t, os.Rename(n.Dir+"/w", n.Dir+"/away"))
	for _, command := range []string{"hold", "release"} {
		r := n.Ctl(command, "logs/case")
		if r.Code != 1 || !strings.Contains(r.Stderr, "the "+command+" did not reach vat w") || !strings.Contains(r.Stdout, "/v/logs/case") {
			t.Errorf("%s: %+v", command, r)
		}
	}
	for _, command := range []string{"hold", "release"} {
		if r := n.Ctl(command, n.Dir+"/v/logs/case"); r.Code != 0 {
			t.Errorf("%s on the one vat: %+v", command, r)
		}
	}
}
