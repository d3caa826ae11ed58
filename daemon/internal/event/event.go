// Package event names the kinds of thing that the daemon logs, and keeps track
// of alerts. Names and attribute keys are an interface: monitoring matches them.
package event

import (
	"context"
	"log/slog"

	"github.com/dustin/go-humanize"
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
	OpenFiles       = Kind{"open-files", slog.LevelWarn}
	ReachShort      = Kind{"reach-short", slog.LevelWarn}
	FilesSkipped    = Kind{"files-skipped", slog.LevelWarn}
	HeldDataLost    = Kind{"held-data-lost", slog.LevelError}
	Polling         = Kind{"polling", slog.LevelWarn}
	ClockStepped    = Kind{"clock-stepped", slog.LevelError}
	StoreUnwritable = Kind{"store-unwritable", slog.LevelError}
	EpochFailed     = Kind{"epoch-failed", slog.LevelError}
	PlanOverdue     = Kind{"plan-overdue", slog.LevelError}
	ReloadFailed    = Kind{"reload-failed", slog.LevelError}
	SocketFailed    = Kind{"socket-failed", slog.LevelError}
)

// What happens to streams and devices. The last two are alerts.
var (
	StreamAdmitted  = Kind{"stream-admitted", slog.LevelInfo}
	StreamEnded     = Kind{"stream-ended", slog.LevelInfo}
	StreamMeasured  = Kind{"stream-measured", slog.LevelInfo}
	Calibrated      = Kind{"calibrated", Notice}
	StreamAtRisk    = Kind{"stream-at-risk", slog.LevelWarn}
	StreamExceeding = Kind{"stream-exceeding", slog.LevelWarn}
)

// What the mover and the migration planner log. The last three are alerts.
var (
	Moved            = Kind{"moved", slog.LevelInfo}
	MoveIncomplete   = Kind{"move-incomplete", slog.LevelWarn}
	MigrationPlanned = Kind{"migration-planned", Notice}
	MigrationAdvised = Kind{"migration-advised", slog.LevelWarn}
	MoveUnsettled    = Kind{"move-unsettled", slog.LevelWarn}
	SpillBehind      = Kind{"spill-behind", slog.LevelWarn}
)

// What happens to a cluster. All but the first are alerts.
var (
	NodesChanged        = Kind{"nodes-changed", Notice}
	ClusterDegraded     = Kind{"cluster-degraded", slog.LevelError}
	ClusterConflict     = Kind{"cluster-conflict", slog.LevelWarn}
	CertificateExpiring = Kind{"certificate-expiring", slog.LevelWarn}
)

// The alerts about a name that is, or may be, on several vats.
var (
	PutsMissed      = Kind{"puts-missed", slog.LevelWarn}
	CopiesUnsettled = Kind{"copies-unsettled", slog.LevelWarn}
)

// LoopStuck is the alert that goes with a watchdog no longer being fed.
var LoopStuck = Kind{"loop-stuck", slog.LevelError}

// Log writes an entry of this kind.
func (k Kind) Log(log *slog.Logger, message string, attrs ...slog.Attr) {
	log.LogAttrs(context.Background(), k.Level, message, append([]slog.Attr{slog.String("event", k.Name)}, attrs...)...)
}

// Vat is the attribute that names a vat.
func Vat(name string) slog.Attr { return slog.String("vat", name) }

// Class is the attribute that names a class.
func Class(name string) slog.Attr { return slog.String("class", name) }

// Size spells a number of bytes for a message. One below zero counts as none.
func Size(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }
