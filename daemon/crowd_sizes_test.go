package daemon

import (
	"fmt"
	"strings"
)

// crowdSizes is a cast's min_size of tin and max_size of gold; 0 for none. Under a floor, nobody writes tin.
type crowdSizes struct{ tinFloor, goldCap int64 }

func (s crowdSizes) addTo(config string) string {
	if s.tinFloor > 0 {
		config = strings.Replace(config, `name = "tin"`, fmt.Sprintf("name = \"tin\"\nmin_size = %d", s.tinFloor), 1)
	}
	if s.goldCap > 0 {
		config = strings.Replace(config, `name = "gold"`, fmt.Sprintf("name = \"gold\"\nmax_size = %d", s.goldCap), 1)
	}
	return config
}

func (h *history) bytesOf(class crowdClass, counts func(*residence) bool) (bytes int64) {
	for _, r := range h.residences {
		if r.class == class && counts(r) {
			bytes += r.size
		}
	}
	return bytes
}

func (h *history) mayBeInFloor(r *residence) bool {
	return r.class == classTin && h.tinFloor > 0 && h.bytesOf(classTin, func(other *residence) bool { return other.age < r.age }) < h.tinFloor
}

func (h *history) mayBeCapped(r *residence) bool { return r.class == classGold && h.goldCap > 0 }

func checkFloor(h *history, r *residence) {
	if r.class == classTin && r.fate == unlinked && h.bytesOf(classTin, func(other *residence) bool { return other != r && other.age <= r.age }) < h.tinFloor {
		h.fault("floor", "%v was deleted from within its min_size", r)
	}
}

// checkCapNeed finds a deletion from a class that was within its cap, in a cast that has cheaper data to make room.
func checkCapNeed(h *history, r *residence) {
	if !h.mayBeCapped(r) || r.fate != unlinked {
		return
	}
	// Keepers unlink side by side, so what another has just deleted may have been newer.
	window := period{h.window(r.to).from, r.to}
	bytes := h.bytesOf(classGold, func(other *residence) bool { return other.meets(window) && (other.to >= r.to || other.age <= r.age) })
	for _, w := range h.writes {
		if w.class == classGold && w.meets(window) {
			bytes += w.size
		}
	}
	if bytes <= h.goldCap {
		h.fault("cap", "%v was deleted while its class had at most %d KiB", r, bytes/kib)
	}
}

// checkCapAtTheEnd expects the class at its cap: no more, and less only by the writes that were last under way.
func checkCapAtTheEnd(h *history) {
	const writers = 3
	left := h.bytesOf(classGold, func(r *residence) bool { return r.fate == stillThere })
	if h.goldCap > 0 && (left > h.goldCap || left <= h.goldCap-writers*crowdLargestFile) {
		h.fault("cap", "%d KiB are left under a cap of %d KiB", left/kib, h.goldCap/kib)
	}
}
