// Package cli holds what vatd and vatctl share as programs: exit codes, the
// version, and printing that keeps users' text from steering a terminal.
package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// The exit codes of both programs.
const (
	ExitFailed      = 1
	ExitUsage       = 2 // bad usage or input
	ExitRefused     = 3 // no room, not admitted, infeasible
	ExitUnreachable = 4
)

type exitError struct {
	code int
	err  error
}

func (e exitError) Error() string { return e.err.Error() }
func (e exitError) Unwrap() error { return e.err }

// WithCode makes err end the program with the given exit code. Nil stays nil.
func WithCode(code int, err error) error {
	if err == nil {
		return nil
	}
	return exitError{code, err}
}

// BadInput marks err as the fault of an argument or an input file.
func BadInput(err error) error { return WithCode(ExitUsage, err) }

// BadInputf is BadInput with a formatted message.
func BadInputf(format string, args ...any) error { return BadInput(fmt.Errorf(format, args...)) }

// Refusedf reports a request that was understood and turned down.
func Refusedf(format string, args ...any) error {
	return WithCode(ExitRefused, fmt.Errorf(format, args...))
}

// Main runs root as the program, and exits. The first SIGINT, SIGTERM or signal
// in also asks the command to wind up; the second ends the process.
func Main(root *cobra.Command, classify func(error) int, also ...os.Signal) {
	ctx, stop := signal.NotifyContext(context.Background(), append(also, os.Interrupt, syscall.SIGTERM)...)
	context.AfterFunc(ctx, stop)
	os.Exit(Execute(ctx, root, classify))
}

// Execute runs root, prints its error, and returns the exit code. classify
// gives the code of an error that carries none.
func Execute(ctx context.Context, root *cobra.Command, classify func(error) int) int {
	root.SilenceErrors, root.SilenceUsage = true, true
	root.Version = Version()
	started := false
	noteStart(root, &started)
	explainArgs(root)
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	fmt.Fprintf(root.ErrOrStderr(), "%s: %s\n", root.Name(), Lines(plainFlagError(err).Error()))
	if !started { // cobra turned down the flags or arguments
		fmt.Fprintf(root.ErrOrStderr(), "See '%s --help'.\n", cmd.CommandPath())
		return ExitUsage
	}
	if e, ok := errors.AsType[exitError](err); ok {
		return e.code
	}
	return classify(err)
}

// plainFlagError says what a flag takes, where pflag would quote strconv.
func plainFlagError(err error) error {
	invalid, isFlag := errors.AsType[*pflag.InvalidValueError](err)
	number, isNumber := errors.AsType[*strconv.NumError](err)
	if !isFlag || !isNumber {
		return err
	}
	wanted := "a whole number"
	switch {
	case errors.Is(number, strconv.ErrRange):
		wanted = "a smaller number"
	case number.Func == "ParseBool":
		wanted = "true or false"
	case number.Func == "ParseFloat":
		wanted = "a number"
	case number.Func == "ParseUint":
		wanted = "a whole number from 0"
	}
	_, usage := pflag.UnquoteUsage(invalid.GetFlag())
	return fmt.Errorf("--%s takes %s, not %q: %s", invalid.GetFlag().Name, wanted, number.Num, usage)
}

func noteStart(cmd *cobra.Command, started *bool) {
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(c *cobra.Command, args []string) error {
			*started = true
			return run(c, args)
		}
	}
	for _, sub := range cmd.Commands() {
		noteStart(sub, started)
	}
}
