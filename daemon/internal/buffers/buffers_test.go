package buffers

import "testing"

func TestManyCopiesShareFewLargeBuffers(t *testing.T) {
	const copies = 2048
	for range 2 { // and all come back
		total, giveBacks := 0, []func(){}
		for range copies {
			buf, giveBack := Borrow()
			total, giveBacks = total+len(buf), append(giveBacks, giveBack)
		}
		if want := 32<<20 + (copies-32)*(32<<10); total != want {
			t.Errorf("%d copies have %d bytes, want %d", copies, total, want)
		}
		for _, giveBack := range giveBacks {
			giveBack()
		}
	}
}
