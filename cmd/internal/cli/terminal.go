package cli

import (
	"io"
	"os"
	"os/signal"
	"strings"
	"unicode/utf8"

	"golang.org/x/sys/unix"
	"golang.org/x/term"
)

// Size returns the columns and rows of a terminal, or zeros if w is none.
func Size(w io.Writer) (width, height int) {
	if f, ok := w.(*os.File); ok {
		width, height, _ = term.GetSize(int(f.Fd())) // it gives zeros with an error
	}
	return width, height
}

// Wrap breaks text between words, and indents the lines after the first by two
// spaces. A word longer than a line stays whole. A width of 0 is no limit.
func Wrap(text string, width int) string {
	var out strings.Builder
	column := 0
	for i, word := range strings.Split(text, " ") {
		length := utf8.RuneCountInString(word)
		if i > 0 && width > 0 && column+1+length > width {
			out.WriteString("\n  ")
			column = 2
		} else if i > 0 {
			out.WriteString(" ")
			column++
		}
		out.WriteString(word)
		column += length
	}
	return out.String()
}

// SingleKeys makes a terminal pass on each key as it is pressed, without showing
// it, until restore is called. Ctrl-C and Ctrl-Z work as ever. It returns nil if
// the file is not a terminal that this process has in the foreground.
func SingleKeys(terminal *os.File) (restore func()) {
	fd := int(terminal.Fd())
	inForeground := func() bool {
		group, err := unix.IoctlGetInt(fd, unix.TIOCGPGRP)
		return err == nil && group == unix.Getpgrp()
	}
	before, err := unix.IoctlGetTermios(fd, unix.TCGETS)
	if err != nil || !inForeground() {
		return nil
	}
	set := func(mode *unix.Termios) {
		if inForeground() { // or the kernel would stop the process
			_ = unix.IoctlSetTermios(fd, unix.TCSETS, mode) // fails only if the terminal has gone
		}
	}
	keys := *before
	keys.Lflag &^= unix.ICANON | unix.ECHO
	keys.Cc[unix.VMIN], keys.Cc[unix.VTIME] = 1, 0
	set(&keys)
	resumed, done := make(chan os.Signal, 1), make(chan struct{})
	signal.Notify(resumed, unix.SIGCONT)
	go func() {
		defer close(done)
		for range resumed { // the shell has put its own mode back meanwhile
			set(&keys)
		}
	}()
	return func() {
		signal.Stop(resumed)
		close(resumed)
		<-done
		set(before)
	}
}
