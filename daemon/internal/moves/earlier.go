package moves

import (
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/transfer"
)

// The code here words requests for a node of an earlier release; see route.Route.Earlier.

// earlierOrders has such a node move the oldest files of each part, and not a sample.
func earlierOrders(list orderList) orderList {
	list.Orders = slices.Clone(list.Orders)
	for i := range list.Orders {
		parts := slices.Clone(list.Orders[i].Parts)
		for j := range parts {
			parts[j].Among = 0
		}
		list.Orders[i].Parts = parts
	}
	return list
}

// earlierOffer makes shared holds plain ones, and leaves out arrivals. What such a node
// would not protect stays in, and so stays here: a bundle, or an arrival that min_age counts from.
func (m *Moves) earlierOffer(o transfer.Offer) transfer.Offer {
	o.Parcels = slices.Clone(o.Parcels)
	for i := range o.Parcels {
		p := &o.Parcels[i]
		if !m.protectedByArrival(*p) {
			p.Arrived = 0
		}
		p.Names = slices.Clone(p.Names)
		for j := range p.Names {
			p.Names[j].Pins = plainPins(p.Names[j].Pins)
		}
	}
	return o
}

func (m *Moves) protectedByArrival(p transfer.Parcel) bool {
	return p.Arrived > p.Written && slices.ContainsFunc(p.Names, func(n transfer.Name) bool {
		class := m.Config().Class(n.Class)
		return class != nil && class.Young(m.Now().Sub(time.Unix(0, p.Arrived)))
	})
}

func plainPins(pins []transfer.Pin) []transfer.Pin {
	pins = slices.Clone(pins)
	for i, pin := range pins {
		if pin.Hold != nil {
			pins[i].Hold = new(*pin.Hold)
			pins[i].Hold.ID = ""
		}
	}
	return pins
}
