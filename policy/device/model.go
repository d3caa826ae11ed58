// Package device models how long a storage device takes over a request, and
// fits that model to measurements. It touches no disk, network, clock or log.
package device

// Model says that a request takes Seek plus its size over Bandwidth.
type Model struct {
	Seek      float64 // seconds
	Bandwidth float64 // bytes per second
}

// ServiceTime is the number of seconds for which a request keeps the device busy.
func (m Model) ServiceTime(bytes float64) float64 { return m.Seek + bytes/m.Bandwidth }

// EffectiveLength is the number of bytes that the device could have streamed
// in a request's service time: equation 11 of Huang and Moscibroda, with
// δ = Seek × Bandwidth.
func (m Model) EffectiveLength(bytes float64) float64 { return bytes + m.Seek*m.Bandwidth }
