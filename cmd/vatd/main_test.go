package main

import (
	"testing"

	"github.com/vatd-project/vatd/cmd/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
