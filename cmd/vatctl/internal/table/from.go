package table

import "io"

// From is Open for text that the caller has opened, and perhaps peeked into.
// The caller closes it and tracks progress: do not call Close or Fraction.
func From(name string, text io.Reader) (*Reader, error) { return newReader(name, text) }
