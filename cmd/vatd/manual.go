//go:build manual

package main

import (
	"github.com/vatd-project/vatd/cmd/internal/manual"
)

const manualPreface = `# Commands

The reference for [vatd](#vatd), the daemon, and [vatctl](#vatctl), its client. ` + "`make docs`" + `
generates it from the programs' help. Both exit with 0 when done, 1 on failure, 2 on bad usage or
input, 3 when refused (no room, not admitted, infeasible) and 4 if the daemon is unreachable.
`

func init() { extraCommands = append(extraCommands, manual.Command("8", manualPreface)) }
