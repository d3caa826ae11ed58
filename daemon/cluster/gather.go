package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// gathered is what a round brought in, in the order of the nodes.
type gathered struct {
	reports       []Report
	idle          []idleClasses // of each report
	late, missing []string
}

// gather collects the nodes' reports. One that is alive but late is planned for
// by its answer to the previous round, since leaving it out would starve its
// vats for a whole epoch.
func (t *term) gather(ctx context.Context, nodes []record, arrivals clientv3.WatchChan, round, previousRound int64) (gathered, error) {
	answers, err := t.awaitAnswers(ctx, alive(nodes), arrivals, round)
	if err != nil {
		return gathered{}, err
	}
	var got gathered
	for _, n := range nodes {
		key := nodeKey(reportKeys, n.Name)
		value, onTime := answers[key]
		if !onTime && n.Alive {
			resp, err := t.client.Get(ctx, key) // gone if the lease is
			if err != nil {
				return gathered{}, fmt.Errorf("read from etcd: %w", err)
			}
			for _, kv := range resp.Kvs {
				value = kv.Value
			}
		}
		if value == nil {
			got.missing = append(got.missing, n.Name)
			continue
		}
		answer, err := t.openReport(ctx, n, value, previousRound)
		if err != nil {
			t.node.config.Log.Warn("a node is left out of the plan", "node", n.Name, "error", err)
			got.missing = append(got.missing, n.Name)
			continue
		}
		if answer.round < round {
			got.late = append(got.late, n.Name)
			answer.Vats = slices.DeleteFunc(answer.Vats, func(v VatReport) bool {
				return !slices.ContainsFunc(n.Vats, func(now Vat) bool { return now.Name == v.Name && now.Open })
			})
		}
		got.reports, got.idle = append(got.reports, answer.Report), append(got.idle, answer.idle)
	}
	return got, nil
}

// received is a node's report, and the round that it answers.
type received struct {
	Report
	idle  idleClasses
	round int64
}

func (t *term) openReport(ctx context.Context, n record, value []byte, oldestRound int64) (received, error) {
	p, err := parseParcel(value)
	switch {
	case err != nil:
		return received{}, err
	case p.Error != "":
		return received{}, errors.New(p.Error)
	case p.Round < oldestRound:
		return received{}, errors.New("it has not reported for two rounds")
	}
	body, err := p.open(ctx, t.client, nodeKey(reportKeys, n.Name))
	if err != nil {
		return received{}, err
	}
	report, idle, err := decodeReport(n.Name, body)
	return received{report, idle, p.Round}, err
}

// watchReports must come before the round is opened. etcd serves a watch that
// starts in the past only ten times a second, and plans would be as much out of date.
func (t *term) watchReports(ctx context.Context) (clientv3.WatchChan, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	unanswered := time.AfterFunc(t.node.config.callWait(), cancel)
	defer unanswered.Stop()
	return t.client.Watch(ctx, reportKeys, clientv3.WithPrefix(), clientv3.WithFilterDelete()), cancel
}

// awaitAnswers returns, by key, the parcels sent for round. It waits until each
// of the nodes has answered or died, or for ReportWait.
func (t *term) awaitAnswers(ctx context.Context, nodes []record, arrivals clientv3.WatchChan, round int64) (map[string][]byte, error) {
	deadline := time.After(t.node.config.ReportWait)
	answers := map[string][]byte{}
	awaited := map[string]string{} // by report key, the node's claim key
	for _, n := range nodes {
		awaited[nodeKey(reportKeys, n.Name)] = claimKey(n.Name, clientv3.LeaseID(n.Lease))
	}
	for {
		changed := t.look(func(m *mirror) {
			for key, claim := range awaited {
				if _, stands := m.claims[claim]; !stands {
					delete(awaited, key)
				}
			}
		})
		if len(awaited) == 0 {
			return answers, nil
		}
		select {
		case <-changed:
		case <-deadline:
			return answers, nil
		case batch, open := <-arrivals:
			if !open || batch.Err() != nil {
				return answers, ctx.Err() // the caller reads the rest key by key
			}
			for _, event := range batch.Events {
				if p, err := parseParcel(event.Kv.Value); err != nil || p.Round == round {
					answers[string(event.Kv.Key)] = event.Kv.Value
					delete(awaited, string(event.Kv.Key))
				}
			}
		}
	}
}
