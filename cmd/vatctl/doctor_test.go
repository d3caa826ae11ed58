package main

import (
	"strings"
	"testing"

	"github.com/vatd-project/vatd/daemon/api"
)

func TestAFindingOfSeveralLinesIsPrintedSo(t *testing.T) {
	var out strings.Builder
	printDiagnosis(&out, api.Diagnosis{Findings: []api.Finding{{Level: api.LevelProblem, Check: "daemon", Message: "one\ntwo\x1b", Remedy: "mend it"}}})
	const want = `RESULT   CHECK   VAT  FINDING
problem  daemon  -    one
                      two\x1b
                      → mend it
`
	if out.String() != want {
		t.Errorf("got:\n%s", out.String())
	}
}
