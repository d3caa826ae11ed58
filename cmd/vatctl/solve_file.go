package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strconv"

	"github.com/vatd-project/vatd/cmd/internal/textfile"
	"github.com/vatd-project/vatd/policy/placement"
)

const (
	solveFileLimit    = 512 << 20
	solveDefaultAlpha = 0.9
)

// solveFile is a STATE.json.
type solveFile struct {
	name  string
	text  []byte
	state placement.State
}

func readSolveFile(path string) (solveFile, error) {
	f := solveFile{name: path}
	if path == "-" {
		f.name = "standard input"
	}
	var err error
	if f.text, err = textfile.Read(path, solveFileLimit); err != nil {
		return f, err
	}
	var ok bool
	if f.state, ok = scanSolveState(f.text); !ok {
		if f.state, err = parseSolveState(f.name, f.text); err != nil {
			return f, err
		}
	}
	if len(f.state.Vats) == 0 {
		return f, fmt.Errorf(`%s: there are no "vats"; list at least one`, f.name)
	}
	return f, nil
}

// parseSolveState is the reference reader, and the one that explains mistakes.
func parseSolveState(name string, text []byte) (placement.State, error) {
	file, err := textfile.ParseJSON[struct {
		placement.State
		Alpha *float64 `json:"alpha"`
	}](name, text)
	if file.State.Alpha = solveDefaultAlpha; file.Alpha != nil {
		file.State.Alpha = *file.Alpha
	}
	return file.State, err
}

// locate adds the file and line to an error about a part of the state.
func (f solveFile) locate(err *placement.StateError) error {
	if len(err.Path) == 0 {
		return fmt.Errorf("%s: %w", f.name, err)
	}
	dec := json.NewDecoder(bytes.NewReader(f.text))
	for _, step := range err.Path {
		if !solveDescend(dec, step) {
			return fmt.Errorf("%s: %w", f.name, err)
		}
	}
	rest := bytes.TrimLeft(f.text[dec.InputOffset():], ",: \t\n")
	return fmt.Errorf("%s:%d: %w", f.name, 1+bytes.Count(f.text[:len(f.text)-len(rest)], []byte("\n")), err)
}

// solveDescend reads on to the start of the next value's member or element that step names.
func solveDescend(dec *json.Decoder, step string) bool {
	open, err := dec.Token()
	for i := 0; err == nil && dec.More(); i++ {
		var key json.Token = strconv.Itoa(i)
		if open == json.Delim('{') {
			key, _ = dec.Token() // an error comes back from Decode
		}
		if key == step {
			return true
		}
		err = dec.Decode(new(json.RawMessage))
	}
	return false
}
