// Package manual turns a program's commands into man pages, shell completions
// and Markdown. Only builds with the tag "manual", which the Makefile makes, link it.
package manual

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

// Command returns the command that documents its root in a directory. The
// Markdown starts with preface, and the man pages are of the given section.
func Command(section, preface string) *cobra.Command {
	return &cobra.Command{
		Use:    "manual DIR",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			files, err := render(cmd.Root(), section, preface)
			for name, contents := range files {
				path := filepath.Join(args[0], name)
				err = errors.Join(err, os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, contents.Bytes(), 0o644))
			}
			return err
		},
	}
}

func render(root *cobra.Command, section, preface string) (map[string]*bytes.Buffer, error) {
	files := map[string]*bytes.Buffer{}
	file := func(name string) *bytes.Buffer {
		files[name] = &bytes.Buffer{}
		return files[name]
	}
	name := root.Name()
	err := errors.Join(root.GenBashCompletionV2(file("bash/"+name), true), root.GenZshCompletion(file("zsh/_"+name)),
		root.GenFishCompletion(file("fish/"+name+".fish"), true))
	root.DisableAutoGenTag = true
	markdown := file(name + ".md")
	markdown.WriteString(preface)
	for _, cmd := range family(root) {
		writeMarkdown(markdown, cmd)
		cmd.Long = prose(cmd.Long) // cobra makes the man page from Markdown
		page := gzip.NewWriter(file(fmt.Sprintf("man%s/%s.%[1]s.gz", section, strings.ReplaceAll(cmd.CommandPath(), " ", "-"))))
		err = errors.Join(err, doc.GenMan(cmd, &doc.GenManHeader{Section: section, Source: "vatd", Manual: "vatd manual"}, page), page.Close())
	}
	return files, err
}

// family lists a command and all below it that help shows.
func family(cmd *cobra.Command) []*cobra.Command {
	all := []*cobra.Command{cmd}
	for _, sub := range cmd.Commands() {
		if sub.Name() == "completion" {
			sub.Hidden = true // the package installs the completions
		} else if sub.IsAvailableCommand() {
			all = append(all, family(sub)...)
		}
	}
	return all
}

var markup = strings.NewReplacer("*", `\*`, "<", `\<`)

// prose turns help text into Markdown. Indented lines stay as they are laid out.
func prose(text string) string {
	var out []string
	for paragraph := range strings.SplitSeq(text, "\n\n") {
		lines := strings.Split(paragraph, "\n")
		for len(lines) > 0 {
			indented, n := strings.HasPrefix(lines[0], " "), 1
			for n < len(lines) && strings.HasPrefix(lines[n], " ") == indented {
				n++
			}
			run := strings.Join(lines[:n], "\n")
			if lines = lines[n:]; indented {
				run = fenced(run)
			} else {
				run = markup.Replace(run)
			}
			out = append(out, run)
		}
	}
	return strings.Join(out, "\n\n")
}

func fenced(block string) string { return "```\n" + strings.TrimRight(block, "\n") + "\n```" }

func writeMarkdown(w *bytes.Buffer, cmd *cobra.Command) {
	parts := []string{"## " + cmd.CommandPath()}
	if cmd.Runnable() {
		parts = append(parts, fenced(cmd.UseLine()))
	}
	parts = append(parts, prose(cmp.Or(cmd.Long, cmd.Short+".")))
	if subs := family(cmd)[1:]; len(subs) > 0 {
		table := "| Command | Does |\n|---|---|"
		for _, sub := range subs {
			table += fmt.Sprintf("\n| [`%s`](#%s) | %s |", sub.CommandPath(), strings.ReplaceAll(sub.CommandPath(), " ", "-"), sub.Short)
		}
		parts = append(parts, table)
	}
	flags := cmd.NonInheritedFlags()
	if help := flags.Lookup("help"); help != nil {
		help.Hidden = true
	}
	if flags.HasAvailableFlags() {
		parts = append(parts, fenced(flags.FlagUsagesWrapped(110)))
	}
	if cmd.Example != "" {
		parts = append(parts, "For example:", fenced(cmd.Example))
	}
	fmt.Fprintf(w, "\n%s\n", strings.Join(parts, "\n\n"))
}
