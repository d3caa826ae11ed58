//go:build manual

package main

import (
	"github.com/spf13/cobra"

	"github.com/vatd-project/vatd/cmd/internal/manual"
)

func init() { register(func(*app) *cobra.Command { return manual.Command("1", "") }) }
