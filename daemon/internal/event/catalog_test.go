package event

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/vatd-project/vatd/systemd"
)

const catalogFile = "../../../systemd/packaging/vatd.catalog"

func TestEveryKindIsInTheCatalog(t *testing.T) {
	catalog, err := os.ReadFile(catalogFile)
	if err != nil {
		t.Fatal(err)
	}
	sources, _ := filepath.Glob("*.go")
	declaration, kinds := regexp.MustCompile(`= Kind\{(?:Name: )?"([^"]+)"`), map[string]bool{}
	for _, source := range sources {
		text, err := os.ReadFile(source)
		if err != nil {
			t.Fatal(err)
		}
		for _, match := range declaration.FindAllStringSubmatch(string(text), -1) {
			name := match[1]
			if kinds[name] {
				t.Errorf("two kinds are named %s", name)
			}
			kinds[name] = true
			if head := "# " + name + "\n-- " + systemd.MessageID(name) + "\nSubject: "; !strings.Contains(string(catalog), head) {
				t.Errorf("add to systemd/packaging/vatd.catalog:\n\n%s...\nDefined-By: vatd\nDocumentation: man:vatd(8)\n\nWhat it means, and what to do.", head)
			}
		}
	}
	if entries := strings.Count(string(catalog), "\n-- "); entries > len(kinds) {
		t.Errorf("the catalog has %d entries for %d kinds", entries, len(kinds))
	}
}
