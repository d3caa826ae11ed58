package event

import (
	"cmp"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
)

// Alerts logs a bad state once when it begins and once when it ends, however
// often it is told. It is safe for concurrent use.
type Alerts struct {
	log  *slog.Logger
	node string

	mu     sync.Mutex
	active map[alertKey]api.Alert
}

type alertKey struct{ kind, vat string }

// NewAlerts returns a set with no alerts.
func NewAlerts(log *slog.Logger, node string) *Alerts {
	return &Alerts{log: log, node: node, active: map[alertKey]api.Alert{}}
}

// Set says whether a state holds for a vat, or for the node if vat is "". An
// empty message means that it does not. It reports whether that is news.
func (a *Alerts) Set(kind Kind, vat, message string, attrs ...slog.Attr) (changed bool) {
	key := alertKey{kind.Name, vat}
	a.mu.Lock()
	alert, was := a.active[key]
	if message == "" {
		delete(a.active, key)
	} else {
		a.active[key] = api.Alert{Event: kind.Name, Node: a.node, Vat: vat, Message: message, Since: cmp.Or(alert.Since, time.Now().UTC())}
	}
	a.mu.Unlock()
	if was == (message != "") {
		return false
	}
	attrs = append(attrs, slog.String("alert", kind.Name))
	subject := ""
	if vat != "" {
		subject, attrs = "vat "+vat+": ", append(attrs, Vat(vat))
	}
	if was {
		AlertEnded.Log(a.log, subject+kind.Name+" is over", attrs...)
	} else {
		kind.Log(a.log, subject+message, attrs...)
	}
	return true
}

// SetError is Set with an error, or nil, for the message.
func (a *Alerts) SetError(kind Kind, vat string, err error) {
	if err == nil {
		a.Set(kind, vat, "")
	} else {
		a.Set(kind, vat, err.Error())
	}
}

// Drop ends the alerts of a vat that has left the configuration.
func (a *Alerts) Drop(vat string) {
	for _, alert := range a.Active() {
		if alert.Vat == vat {
			a.Set(Kind{Name: alert.Event}, vat, "")
		}
	}
}

// Active lists the alerts that have not ended, oldest first.
func (a *Alerts) Active() []api.Alert {
	a.mu.Lock()
	defer a.mu.Unlock()
	alerts := slices.AppendSeq([]api.Alert{}, maps.Values(a.active))
	slices.SortFunc(alerts, func(x, y api.Alert) int { return x.Since.Compare(y.Since) })
	return alerts
}
