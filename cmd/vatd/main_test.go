package main

import (
	"testing"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/cmd/internal/slowdisk"
)

func TestMain(m *testing.M) {
	slowdisk.ServeIfAsked()
	rig.Main(m)
}
