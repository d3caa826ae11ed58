package server

import (
	"context"
	"encoding/json"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/route"
)

func streamsOf(element string, n int) string {
	return `{"streams":[` + strings.Repeat(element+",", n-1) + element + "]}"
}

// budgetServer takes a caller's uid for its role.
func budgetServer() *Server {
	return New(func(c Caller) Role { return Role(c.UID) }, slog.New(slog.DiscardHandler))
}

func post(s *Server, role Role, path, body string) *httptest.ResponseRecorder {
	ctx := context.WithValue(context.Background(), callerKey{}, Caller{UID: uint32(role)})
	w := httptest.NewRecorder()
	s.ServeHTTP(w, httptest.NewRequestWithContext(ctx, http.MethodPost, path, strings.NewReader(body)))
	return w
}

func TestBodiesThatWouldDecodeToTooMuchAreRefused(t *testing.T) {
	s := budgetServer()
	Command(s, route.Admit.Path, func(context.Context, api.AdmitRequest) (api.Empty, error) { return api.Empty{}, nil })
	for _, element := range []string{"{}", "0", "null", `""`, `{"with":["",""]}`} {
		w := post(s, Writer, route.Admit.Path, streamsOf(element, maxBody/(len(element)+1)-20))
		if w.Code != http.StatusBadRequest || !strings.Contains(w.Body.String(), "limit of 98304 elements") {
			t.Errorf("a list of %s gave %d %s", element, w.Code, w.Body)
		}
	}
	if w := post(s, Writer, route.Admit.Path, streamsOf(`{"name":"`+strings.Repeat(`[\",`, 200_000)+`"}`, 1)); w.Code != http.StatusOK {
		t.Errorf("a string passed for a list: %s", w.Body)
	}
}

func TestDecodingTakesNoMoreThanWasDrawn(t *testing.T) {
	keys := map[string]int{}
	for i := range 90 * 90 * 12 {
		keys[string([]rune{rune('#' + i%90), rune('#' + i/90%90), rune('a' + i/90/90)})] = 0
	}
	overlap, _ := json.Marshal(keys)
	for _, text := range []string{streamsOf("{}", maxElements), streamsOf(`{"overlap":{"":0}}`, 50_000), streamsOf(`{"overlap":`+string(overlap)+"}", 1)} {
		var before, after runtime.MemStats
		var req api.AdmitRequest
		body := []byte(text)
		runtime.GC()
		runtime.ReadMemStats(&before)
		err := json.Unmarshal(body, &req)
		runtime.GC()
		runtime.ReadMemStats(&after)
		if took := int(after.HeapAlloc) - int(before.HeapAlloc); err != nil || took > decodedPerByte*len(body)+decodedPerElement*countElements(body) {
			t.Errorf("%.30s took %d bytes (%v)", text, took, err)
		}
		runtime.KeepAlive(req)
	}
}

func TestLargeRequestsTakeTurns(t *testing.T) {
	for name, c := range map[string]struct {
		path, body string
		atOnce     int64
	}{
		"long lists":   {route.Admit.Path, streamsOf("{}", 50_000), 2},
		"long texts":   {route.Admit.Path, "{}" + strings.Repeat(" ", maxBody-2), 4},
		"long answers": {route.List.Path, "", maxLongAnswers},
	} {
		synctest.Test(t, func(t *testing.T) {
			s, proceed := budgetServer(), make(chan struct{})
			var begun atomic.Int64
			Command(s, c.path, func(context.Context, api.AdmitRequest) (api.Empty, error) {
				begun.Add(1)
				<-proceed
				return api.Empty{}, nil
			})
			Query(s, route.Ping.Path, func(context.Context, api.Empty) (api.Empty, error) { return api.Empty{}, nil })
			var callers sync.WaitGroup
			for range 12 {
				for _, role := range []Role{Writer, Admin} {
					callers.Go(func() {
						if w := post(s, role, c.path, c.body); w.Code != http.StatusOK {
							t.Errorf("%s: one that waited got %s", name, w.Body)
						}
					})
				}
			}
			synctest.Wait()
			if small := post(s, Writer, route.Ping.Path, "{}"); begun.Load() != 2*c.atOnce || small.Code != http.StatusOK {
				t.Errorf("%s: %d have begun, want %d for each role; a small one got %d", name, begun.Load(), c.atOnce, small.Code)
			}
			close(proceed)
			callers.Wait()
		})
	}
}
