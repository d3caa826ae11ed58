package peer

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"reflect"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/vatd-project/vatd/daemon/server"
)

func machine(users, groups map[string]string) accounts {
	from := func(numbers map[string]string) *register {
		names := map[string]string{}
		for name, number := range numbers {
			names[number] = name
		}
		return &register{nameOf: func(n string) string { return names[n] }, numberOf: func(n string) string { return numbers[n] }}
	}
	return accounts{from(users), from(groups)}
}

func TestCallersTravelByName(t *testing.T) {
	a := machine(map[string]string{"cam": "1000", "guest": "1001"}, map[string]string{"writers": "900", "admins": "901", "local": "902"})
	b := machine(map[string]string{"cam": "1005", "boss": "1001", "vatd": "777"}, map[string]string{"writers": "901", "admins": "900", "wheel": "10"})
	for _, c := range []struct{ from, want server.Caller }{
		{server.Caller{UID: 1000, GID: 900}, server.Caller{UID: 1005, GID: 901}},
		{server.Caller{UID: 5000, GID: 902, Groups: []uint32{900, 10, 6000}}, server.Caller{UID: 5000, GID: noGroup, Groups: []uint32{901, 6000}}},
	} {
		if got, err := b.recognise(a.describe(c.from)); err != nil || !reflect.DeepEqual(got, c.want) {
			t.Errorf("%+v arrives as %+v, want %+v (%v)", c.from, got, c.want, err)
		}
	}
	for _, uid := range []uint32{1001, 777} { // each is someone else on b
		if got, err := b.recognise(a.describe(server.Caller{UID: uid})); err == nil {
			t.Errorf("uid %d arrives as %+v", uid, got)
		}
	}
}

func TestVerifiedEndsOnlyOnTheRightChecksum(t *testing.T) {
	sum, _ := feed(io.Discard, strings.NewReader("123456789"))
	if sum != "9 crc32c=e3069283" { // the check value of CRC-32C
		t.Errorf("the checksum is %q", sum)
	}
	for _, c := range []struct {
		body, trailer string
		whole         bool
	}{{"123456789", sum, true}, {"123456780", sum, false}, {"12345678", sum, false}, {"123456789", "", false}} {
		_, err := io.ReadAll(Verified(&http.Request{Trailer: http.Header{checksumTrailer: {c.trailer}}}, strings.NewReader(c.body)))
		if (err == nil) != c.whole {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

func TestReplayGivesAllOrSaysThatItCannot(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		data, limit := rapid.SliceOfN(rapid.Byte(), 0, 40).Draw(t, "data"), rapid.IntRange(0, 50).Draw(t, "limit")
		r, furthest := NewReplay(iotest.DataErrReader(bytes.NewReader(data)), limit), 0
		for _, length := range rapid.SliceOfN(rapid.Int64Range(0, 50), 1, 5).Draw(t, "attempts") {
			got, err := io.ReadAll(io.LimitReader(r, length))
			if err != nil || !bytes.Equal(got, data[:min(int(length), len(data))]) {
				t.Fatalf("read %v, %v", got, err)
			}
			if furthest = max(furthest, len(got)); r.Rewind() != (furthest <= limit) {
				t.Fatalf("after %d bytes, Rewind gave %v", furthest, r.Rewind())
			} else if furthest > limit {
				return
			}
		}
	})
}

func TestLivenessEndsCallsOnlyToASilentNode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var state atomic.Value
		var pings atomic.Int64
		state.Store("up")
		p := newLiveness(func(ctx context.Context) error {
			switch pings.Add(1); state.Load() {
			case "stopping":
				return syscall.ECONNREFUSED
			case "frozen":
				<-ctx.Done()
			}
			return ctx.Err()
		})
		defer p.stop()
		after := func(next string, d time.Duration) {
			state.Store(next)
			time.Sleep(d) // simulated
			synctest.Wait()
		}
		call, end, _ := p.begin(t.Context())
		if after("up", time.Minute); call.Err() != nil || p.trouble() != nil {
			t.Fatal("a long call to a live node was ended")
		}
		if after("stopping", time.Minute); call.Err() != nil || p.trouble() == nil {
			t.Fatalf("a node that finishes its calls: %v, trouble %v", call.Err(), p.trouble())
		}
		after("frozen", pingEvery+pingWait)
		if _, _, err := p.begin(t.Context()); !errors.Is(context.Cause(call), errSilent) || err == nil {
			t.Fatalf("a frozen node: the old call has %v, a new one %v", context.Cause(call), err)
		}
		end()
		after("up", 2*(pingEvery+pingWait))
		before := pings.Load()
		if after("up", time.Minute); p.trouble() != nil || pings.Load() != before {
			t.Errorf("at rest: trouble %v, %d more pings", p.trouble(), pings.Load()-before)
		}
	})
}
