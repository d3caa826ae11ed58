package daemon

import (
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// TestImportsRunOneWay keeps the layers of docs/architecture.md apart.
func TestImportsRunOneWay(t *testing.T) {
	const module = "github.com/vatd-project/vatd/"
	forbidden := map[string]*regexp.Regexp{
		"daemon/api":            regexp.MustCompile(`^(ours:|[^/]*\.)`),
		"daemon/client":         regexp.MustCompile(`^(ours:|[^/]*\.)`),
		"daemon/internal/route": regexp.MustCompile(`^(ours:|[^/]*\.)`),
		"daemon":                regexp.MustCompile(`^ours:cmd`),
		"vat":                   regexp.MustCompile(`^ours:(cmd|daemon|store|systemd|policy)`),
		"store":                 regexp.MustCompile(`^ours:(cmd|daemon|vat|systemd|policy)`),
		"systemd":               regexp.MustCompile(`^ours:(cmd|daemon|vat|store|policy)`),
		"policy":                regexp.MustCompile(`^(ours:(cmd|daemon|vat|store|systemd)|(os|net|log|syscall)($|/))`),
	}
	// An application that imports the client gets these, and the standard library.
	exempt := map[string][]string{"daemon/client": {"ours:daemon/api", "ours:daemon/internal/route"}, "daemon/internal/route": {"ours:daemon/api"}}
	out, err := exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, module+"...").Output()
	must(t, err)
	for line := range strings.Lines(strings.ReplaceAll(string(out), module, "ours:")) {
		names := strings.Fields(line)
		for layer, rule := range forbidden {
			for _, imported := range names[1:] {
				if strings.HasPrefix(names[0]+"/", "ours:"+layer+"/") && rule.MatchString(imported) && !slices.Contains(exempt[layer], imported) {
					t.Errorf("%s imports %s", names[0], imported)
				}
			}
		}
	}
}
