//go:build manual

package main

import (
	"github.com/vatd-project/vatd/cmd/internal/manual"
)

func init() { extraCommands = append(extraCommands, manual.Command("1", "")) }
