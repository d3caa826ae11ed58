package cli

import (
	"fmt"
	"slices"
	"strings"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"
)

// explainArgs makes cmd and the commands below it name the argument that is
// missing or too many, where cobra would only count them.
func explainArgs(cmd *cobra.Command) {
	for _, sub := range cmd.Commands() {
		explainArgs(sub)
	}
	check := cmd.Args
	if check == nil || cmd.HasSubCommands() { // there, a stray word is an unknown command
		return
	}
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		err := check(cmd, args)
		if err == nil || !strings.Contains(err.Error(), "arg(s)") && !strings.HasSuffix(err.Error(), fmt.Sprintf("for %q", cmd.CommandPath())) {
			return err
		}
		usage := cmd.Parent().CommandPath() + " " + cmd.Use
		for n := range slices.Backward(args) {
			if check(cmd, args[:n]) == nil {
				return fmt.Errorf("%q is an argument too many; usage: %s", args[n], usage)
			}
		}
		needed := neededArgs(cmd.Use)
		missing := needed[min(len(args), len(needed)):]
		return fmt.Errorf("%s %s missing; usage: %s", english.WordSeries(missing, "and"), english.PluralWord(len(missing), "is", "are"), usage)
	}
}

// neededArgs reads the arguments that must be given from a line such as "put CLASS NAME [FILE]".
func neededArgs(use string) (names []string) {
	words := strings.Fields(use)
	for i := 1; i < len(words) && !strings.HasPrefix(words[i], "["); i++ {
		if strings.HasPrefix(words[i], "-") {
			i++ // the flag's value
		} else {
			names = append(names, strings.TrimSuffix(words[i], "..."))
		}
	}
	return names
}
