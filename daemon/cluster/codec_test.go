package cluster

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	"pgregory.net/rapid"

	"github.com/vatd-project/vatd/daemon/internal/etcdtest"
)

func drawReport(t *rapid.T) Report {
	amount, size := rapid.Float64Range(0, 1e15), rapid.Int64Range(0, 1<<60)
	r := Report{Node: "a", Horizon: rapid.Float64Range(1, 1e4).Draw(t, "horizon")}
	for i := range rapid.IntRange(1, 5).Draw(t, "classes") {
		r.Classes = append(r.Classes, ClassReport{
			Name: fmt.Sprint("c", i), Value: amount.Draw(t, "value"), Incoming: amount.Draw(t, "incoming"),
			ReadLoad: amount.Draw(t, "load"), StoredBytes: size.Draw(t, "stored"), FallbackReadRate: amount.Draw(t, "rate"),
		})
		if rapid.Bool().Draw(t, "by age") {
			r.Classes[i].ByAge = &ReadsByAge{New: amount.Draw(t, "new"), Old: amount.Draw(t, "old")}
		}
	}
	for i := range rapid.IntRange(0, 3).Draw(t, "vats") {
		v := VatReport{
			Name: fmt.Sprint("v", i), Capacity: size.Draw(t, "capacity"), Undeletable: size.Draw(t, "undeletable"),
			ReadLimit: amount.Draw(t, "read"), WriteLimit: amount.Draw(t, "write"), ReadLoad: amount.Draw(t, "vat's load"),
		}
		for j := range r.Classes {
			c := &r.Classes[j]
			if rapid.Bool().Draw(t, "accepts") {
				c.Vats = append(c.Vats, v.Name)
			}
			for range rapid.IntRange(0, 3).Draw(t, "rows") {
				v.Stored = append(v.Stored, Stored{c.Name, amount.Draw(t, "value"), size.Draw(t, "bytes")})
			}
		}
		r.Vats = append(r.Vats, v)
	}
	return r
}

func TestReportGivesTheSameStateAfterTheWire(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		sent := drawReport(t)
		data := must(encodeReport(sent, idleClasses{}))
		got, _, err := decodeReport("a", data)
		if err != nil {
			t.Fatal(err)
		}
		if a, b := merge([]Report{sent}, Settings{Epoch: 1e9}, nil), merge([]Report{got}, Settings{Epoch: 1e9}, nil); !reflect.DeepEqual(a, b) {
			t.Fatalf("sent %+v\ngot  %+v", a, b)
		}
		if _, _, err := decodeReport("a", data[:len(data)/2]); err == nil {
			t.Fatal("half a report decodes")
		}
	})
}

func TestParcelsOfAnySizeReplaceEachOther(t *testing.T) {
	t.Parallel()
	client, ctx := etcdtest.Client(t, etcdtest.New(t).URL), t.Context()
	var previous parcel
	for i, size := range []int{0, chunkBytes, 3*chunkBytes + 1, chunkBytes + 1, 10} {
		body := make([]byte, size)
		must(rand.NewChaCha8([32]byte{byte(i)}).Read(body))
		check(t, send(ctx, client, planKey, parcel{Round: int64(i + 1), body: body}, nil))

		never := []clientv3.Cmp{clientv3.Compare(clientv3.Version("absent"), ">", 0)}
		if err := send(ctx, client, planKey, parcel{Round: 99, body: body}, never); !errors.Is(err, errFenced) {
			t.Fatalf("a fenced send gave %v", err)
		}

		p := must(parseParcel(must(client.Get(ctx, planKey)).Kvs[0].Value))
		if !bytes.Equal(must(p.open(ctx, client, planKey)), body) {
			t.Errorf("%d bytes came back changed", size)
		}
		if n := must(client.Get(ctx, chunkKeys, clientv3.WithPrefix(), clientv3.WithCountOnly())).Count; n != int64(p.Chunks) {
			t.Errorf("etcd holds %d chunks, and the parcel has %d", n, p.Chunks)
		}
		if _, err := previous.open(ctx, client, planKey); previous.Chunks > 0 && !errors.Is(err, errSuperseded) {
			t.Errorf("a replaced parcel gave %v", err)
		}
		previous = p
	}
	previous.body[0]++
	if _, err := previous.open(ctx, client, planKey); !errors.Is(err, errBadParcel) {
		t.Errorf("a damaged parcel gave %v", err)
	}
}
