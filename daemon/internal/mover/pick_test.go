package mover

import "testing"

// Two sources write in turn. A quarter of their files is to move, and so a quarter of any hot spot among them.
func TestPickerTakesAnEvenSample(t *testing.T) {
	const files, size = 4000, 1000
	left := int64(files * size / 4)
	pick := newPicker(Part{Bytes: left, Among: files * size}, func() int64 { return left })
	var byTenth [10]int
	var bySource [2]int
	for i := range files {
		if pick.wants(size, left) {
			left -= size
			byTenth[i*10/files]++
			bySource[i%2]++
		}
	}
	for _, n := range byTenth {
		if n < 98 || n > 102 {
			t.Fatalf("took %v from each tenth of the files, want 100", byTenth)
		}
	}
	if min(bySource[0], bySource[1]) < 250 {
		t.Errorf("took %v from the two sources", bySource)
	}
}
