// Package event names the kinds of thing that the daemon logs, and keeps track
// of alerts. Names and attribute keys are an interface: monitoring matches them.
package event

import (
	"context"
	"log/slog"
)

// A Kind is one kind of log entry. Its name is the entry's "event" attribute.
type Kind struct {
	Name  string
	Level slog.Level
}

// Notice is syslog's level between info and warning.
const Notice = slog.LevelInfo + 2

// Things that happen.
var (
	Started      = Kind{"started", slog.LevelInfo}
	Stopped      = Kind{"stopped", slog.LevelInfo}
	Reloaded     = Kind{"reloaded", Notice}
	Scanned      = Kind{"scanned", slog.LevelInfo}
	VatEpoch     = Kind{"vat-epoch", slog.LevelInfo}
	Deleted      = Kind{"deleted", slog.LevelInfo}
	Refused      = Kind{"refused", slog.LevelWarn}
	Pinned       = Kind{"pinned", Notice}
	Confirmed    = Kind{"confirmed", Notice}
	Misdated     = Kind{"misdated", slog.LevelWarn}
	EventsLost   = Kind{"events-lost", Notice}
	StoreDamaged = Kind{"store-damaged", slog.LevelError}
	AlertEnded   = Kind{"alert-ended", Notice}
)

// States that begin and end: see Alerts.
var (
	VatClosed       = Kind{"vat-closed", slog.LevelError}
	VatFull         = Kind{"vat-full", slog.LevelWarn}
	VatStalled      = Kind{"vat-stalled", slog.LevelError}
	VatAvoided      = Kind{"vat-avoided", slog.LevelWarn}
	NeedsConfirm    = Kind{"needs-confirm", slog.LevelWarn}
	FilesSkipped    = Kind{"files-skipped", slog.LevelWarn}
	Polling         = Kind{"polling", slog.LevelWarn}
	ClockStepped    = Kind{"clock-stepped", slog.LevelError}
	StoreUnwritable = Kind{"store-unwritable", slog.LevelError}
	EpochFailed     = Kind{"epoch-failed", slog.LevelError}
	ReloadFailed    = Kind{"reload-failed", slog.LevelError}
	SocketFailed    = Kind{"socket-failed", slog.LevelError}
)

// Log writes an entry of this kind.
func (k Kind) Log(log *slog.Logger, message string, attrs ...slog.Attr) {
	log.LogAttrs(context.Background(), k.Level, message, append([]slog.Attr{slog.String("event", k.Name)}, attrs...)...)
}

// Vat is the attribute that names a vat.
func Vat(name string) slog.Attr { return slog.String("vat", name) }

// Class is the attribute that names a class.
func Class(name string) slog.Attr { return slog.String("class", name) }
