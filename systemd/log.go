package systemd

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/coreos/go-systemd/v22/journal"
	"golang.org/x/term"
)

// eventKey is the attribute that names the kind of an entry.
const eventKey = "event"

// MessageID is the journal's MESSAGE_ID for a kind of event. It follows from the
// name alone, so it lasts as long as the name does.
func MessageID(event string) string {
	id := sha256.Sum256([]byte("vatd event " + event))
	id[6], id[8] = id[6]&0x0f|0x40, id[8]&0x3f|0x80 // shaped as the UUIDs of systemd-id128
	return hex.EncodeToString(id[:16])
}

// NewLogger returns a logger that sends structured entries to the journal if
// that is where standard error goes, and otherwise writes lines to stderr.
// Messages pass through escape, which makes them safe for a terminal; the
// journal's other fields are sent as they are.
func NewLogger(stderr io.Writer, escape func(string) string) *slog.Logger {
	out := &output{stderr: stderr, escape: escape}
	if file, ok := stderr.(*os.File); ok {
		out.brief = term.IsTerminal(int(file.Fd()))
		if connected, _ := journal.StderrIsJournalStream(); connected && file == os.Stderr {
			out.send = journal.Send
		}
	}
	return slog.New(handler{out: out})
}

type field struct{ key, value string }

// handler flattens attributes into fields.
type handler struct {
	out    *output
	fields []field
	prefix string // of the open groups
}

func (handler) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelInfo }

func (h handler) WithGroup(name string) slog.Handler {
	if name != "" {
		h.prefix += name + "_"
	}
	return h
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	h.fields = slices.Clip(h.fields)
	for _, a := range attrs {
		h.fields = flatten(h.fields, h.prefix, a)
	}
	return h
}

func (h handler) Handle(_ context.Context, r slog.Record) error {
	fields := slices.Clip(h.fields)
	for a := range r.Attrs {
		fields = flatten(fields, h.prefix, a)
	}
	return h.out.write(r, fields)
}

func flatten(fields []field, prefix string, a slog.Attr) []field {
	switch v := a.Value.Resolve(); {
	case v.Kind() == slog.KindGroup:
		if a.Key != "" {
			prefix += a.Key + "_"
		}
		for _, member := range v.Group() {
			fields = flatten(fields, prefix, member)
		}
		return fields
	case a.Key == "":
		return fields
	case v.Kind() == slog.KindFloat64: // never with an exponent, which shell scripts cannot read
		return append(fields, field{prefix + a.Key, strconv.FormatFloat(v.Float64(), 'f', -1, 64)})
	default:
		return append(fields, field{prefix + a.Key, v.String()})
	}
}

type output struct {
	send   func(string, journal.Priority, map[string]string) error // nil without a journal
	escape func(string) string
	brief  bool // a person is watching, and the message says it all

	mu     sync.Mutex
	stderr io.Writer
}

func (o *output) write(r slog.Record, fields []field) error {
	priority, word := severity(r.Level)
	message := o.escape(r.Message)
	if o.send != nil && o.send(message, priority, journalFields(fields)) == nil {
		return nil
	}
	line := fmt.Appendf(nil, "%s %-7s %s", r.Time.Format(time.DateTime), word, message)
	if !o.brief && len(fields) > 0 {
		line = append(line, " |"...)
		for _, f := range fields {
			if f.value == "" || strings.ContainsAny(f.value, ` ="`) || o.escape(f.value) != f.value {
				f.value = strconv.Quote(f.value)
			}
			line = fmt.Appendf(line, " %s=%s", f.key, f.value)
		}
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	_, err := o.stderr.Write(append(line, '\n'))
	return err
}

func severity(level slog.Level) (journal.Priority, string) {
	switch {
	case level >= slog.LevelError:
		return journal.PriErr, "error"
	case level >= slog.LevelWarn:
		return journal.PriWarning, "warning"
	case level > slog.LevelInfo:
		return journal.PriNotice, "notice"
	}
	return journal.PriInfo, "info"
}

func journalFields(fields []field) map[string]string {
	vars := map[string]string{"SYSLOG_IDENTIFIER": "vatd"}
	for _, f := range fields {
		vars[fieldName(f.key)] = f.value
		if f.key == eventKey {
			vars["MESSAGE_ID"] = MessageID(f.value)
		}
	}
	return vars
}

// fieldName spells a key as the journal demands, and keeps it off the journal's own fields.
func fieldName(key string) string {
	name := strings.Map(func(r rune) rune {
		if 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' {
			return r
		}
		return '_'
	}, strings.ToUpper(key))
	if name[0] < 'A' || name[0] > 'Z' || slices.Contains([]string{"MESSAGE", "MESSAGE_ID", "PRIORITY", "SYSLOG_IDENTIFIER"}, name) {
		return "VATD_" + name
	}
	return name
}
