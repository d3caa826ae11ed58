package server

import (
	"bytes"
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/route"
)

func FuzzReadJSON(f *testing.F) {
	for _, body := range []string{`{"path": "a\udcff", "for": 1}`, "\ufeff{}", `{} {}`, `{}}`, `{"dry_rnu": true}`, `{"path": null}`, " ", `[`} {
		f.Add([]byte(body))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		_, err := readJSON[api.HoldRequest](httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/v1/hold", bytes.NewReader(body)), &allowance{budget: newBudget()})
		text := bytes.Trim(bytes.TrimPrefix(body, []byte("\ufeff")), " \t\r\n")
		if err == nil && len(text) > 0 && !json.Valid(text) || err != nil && !errors.Is(err, &api.Error{Code: api.CodeBadRequest}) {
			t.Errorf("%q gave %v", body, err)
		}
	})
}

func FuzzObjectRequest(f *testing.F) {
	f.Add("a/../b\xff%2F?#", "overwrite=true&stream=s")
	f.Add("", "overwrite=true&%zz")
	f.Add("/", "overwrite=maybe&local=1")
	f.Fuzz(func(t *testing.T, name, query string) {
		target, err := url.ParseRequestURI((&url.URL{Path: route.Objects.Path + "c/" + name}).RequestURI())
		if err != nil {
			t.Fatal(err)
		}
		target.RawQuery = query
		req, _, err := parseObjectRequest(&http.Request{URL: target, ContentLength: -1})
		values, malformed := url.ParseQuery(query)
		if req.Class != "c" || req.Name != name || req.Size != 0 || err == nil && (malformed != nil || req.Overwrite && !values.Has("overwrite")) {
			t.Errorf("read %+v, %v", req, err)
		}
	})
}
