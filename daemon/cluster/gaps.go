package cluster

import (
	"context"
	"fmt"
	"net/url"
	"strings"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// gapKeys is followed by <vat>/<witness>, and has no value and no lease. No node watches it.
const gapKeys = "gaps/"

// A Gap says that Vat may have missed puts, and that only the vat Witness can tell which.
type Gap struct {
	Vat     string `json:"vat"`
	Witness string `json:"witness"`
}

// Gaps reads the open gaps from etcd itself, and not from memory.
func (e *Etcd) Gaps(ctx context.Context) ([]Gap, error) {
	s, err := e.joined()
	if err != nil {
		return nil, err
	}
	all, err := s.client.Get(ctx, gapKeys, clientv3.WithPrefix(), clientv3.WithKeysOnly())
	if err != nil {
		return nil, fmt.Errorf("read from etcd: %w", err)
	}
	var gaps []Gap
	for _, kv := range all.Kvs {
		vat, witness, _ := strings.Cut(strings.TrimPrefix(string(kv.Key), gapKeys), "/")
		vat, _ = url.PathUnescape(vat) // a key that SetGap did not write names no vat
		witness, _ = url.PathUnescape(witness)
		gaps = append(gaps, Gap{vat, witness})
	}
	return gaps, nil
}

// SetGap opens or closes a gap.
func (e *Etcd) SetGap(ctx context.Context, gap Gap, open bool) error {
	s, err := e.joined()
	if err != nil {
		return err
	}
	key := gapKeys + url.PathEscape(gap.Vat) + "/" + url.PathEscape(gap.Witness)
	op := clientv3.OpDelete(key)
	if open {
		op = clientv3.OpPut(key, "")
	}
	if _, err := s.client.Do(ctx, op); err != nil {
		return fmt.Errorf("write to etcd: %w", err)
	}
	return nil
}
