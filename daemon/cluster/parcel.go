package cluster

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// chunkBytes keeps every request well under etcd's limit of 1.5 MiB.
const chunkBytes = 1 << 20

var (
	errFenced     = errors.New("etcd no longer counts this node as what it was: its lease ran out")
	errBadParcel  = errors.New("its value in etcd is damaged")
	errSuperseded = errors.New("it was replaced while being read")
)

// parcel is a value of any size that appears at once or not at all. Its key
// holds one line of JSON, followed by the body if that is small. A large body
// goes into chunks first, which nobody looks at until the key points to them.
type parcel struct {
	Round  int64  `json:"round"`
	Epoch  uint64 `json:"epoch,omitempty"`
	Error  string `json:"error,omitempty"`
	Chunks int    `json:"chunks,omitempty"`
	Sum    []byte `json:"sha256,omitempty"`

	body []byte
}

func parseParcel(value []byte) (parcel, error) {
	line, body, _ := bytes.Cut(value, []byte("\n"))
	p := parcel{body: body}
	if json.Unmarshal(line, &p) != nil {
		return parcel{}, errBadParcel
	}
	return p, nil
}

// chunksOf is the prefix of a parcel's chunks; prefixes sort by round.
func chunksOf(key string, round int64) string {
	return fmt.Sprintf("%s%s/%016x/", chunkKeys, key, round)
}

// send writes p at key, and removes the chunks of other rounds, provided that
// fence holds at every step. Otherwise it returns errFenced.
func send(ctx context.Context, kv clientv3.KV, key string, p parcel, fence []clientv3.Cmp, opts ...clientv3.OpOption) error {
	sum := sha256.Sum256(p.body)
	p.Sum = sum[:]
	own := chunksOf(key, p.Round)
	if len(p.body) > chunkBytes {
		for chunk := range slices.Chunk(p.body, chunkBytes) {
			if _, err := commit(ctx, kv, fence, clientv3.OpPut(fmt.Sprintf("%s%06d", own, p.Chunks), string(chunk), opts...)); err != nil {
				return err
			}
			p.Chunks++
		}
		p.body = nil
	}
	line, err := json.Marshal(p)
	if err != nil {
		return err
	}
	all := chunkKeys + key + "/"
	_, err = commit(ctx, kv, fence,
		clientv3.OpPut(key, string(line)+"\n"+string(p.body), opts...),
		clientv3.OpDelete(all, clientv3.WithRange(own)),
		clientv3.OpDelete(fmt.Sprintf("%s%06d", own, p.Chunks), clientv3.WithRange(clientv3.GetPrefixRangeEnd(all))))
	return err
}

// open returns the body of the parcel that was found at key.
func (p parcel) open(ctx context.Context, kv clientv3.KV, key string) ([]byte, error) {
	body := p.body
	if p.Chunks > 0 {
		resp, err := kv.Get(ctx, chunksOf(key, p.Round), clientv3.WithPrefix())
		if err != nil {
			return nil, err
		}
		if len(resp.Kvs) != p.Chunks {
			return nil, errSuperseded
		}
		body = nil
		for _, chunk := range resp.Kvs {
			body = append(body, chunk.Value...)
		}
	}
	if sum := sha256.Sum256(body); !bytes.Equal(sum[:], p.Sum) {
		return nil, errBadParcel
	}
	return body, nil
}

// commit applies ops in one transaction if fence holds.
func commit(ctx context.Context, kv clientv3.KV, fence []clientv3.Cmp, ops ...clientv3.Op) (*clientv3.TxnResponse, error) {
	resp, err := kv.Txn(ctx).If(fence...).Then(ops...).Commit()
	if err != nil {
		return nil, fmt.Errorf("write to etcd: %w", err)
	}
	if !resp.Succeeded {
		return nil, errFenced
	}
	return resp, nil
}
