package main

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/cmd/internal/rig"
)

func TestQQuitsTopAndRestoresTheTerminal(t *testing.T) {
	keyboard, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		t.Skip("there are no terminals:", err)
	}
	defer keyboard.Close()
	rig.Must(t, unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetUint32(int(keyboard.Fd()), unix.TIOCGPTN)
	rig.Must(t, err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	rig.Must(t, err)
	defer terminal.Close()

	top := rig.New(t, "n", logVat).Start().Command(terminal, "top")
	top.Stdout, top.Stderr, top.SysProcAttr = terminal, terminal, &syscall.SysProcAttr{Setsid: true, Setctty: true}
	rig.Must(t, top.Start())
	defer time.AfterFunc(time.Minute, func() { _ = top.Process.Kill() }).Stop()
	_, err = bufio.NewReader(keyboard).ReadString('\n') // it has drawn, so it is listening
	rig.Must(t, err)
	_, err = io.WriteString(keyboard, "q")
	rig.Must(t, err)
	rig.Must(t, top.Wait())
	mode, err := unix.IoctlGetTermios(int(terminal.Fd()), unix.TCGETS)
	if err != nil || mode.Lflag&unix.ECHO == 0 || mode.Lflag&unix.ICANON == 0 {
		t.Errorf("the terminal is left as %+v (%v)", mode, err)
	}
}
