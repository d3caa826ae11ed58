package server

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
)

// Query adds a route that changes nothing. It takes GET, or POST with a JSON request.
func Query[In, Out any](s *Server, route string, call func(context.Context, In) (Out, error)) {
	s.Handle(route, jsonHandler(s, true, call))
}

// Command adds a route that changes something. It takes POST only.
func Command[In, Out any](s *Server, route string, call func(context.Context, In) (Out, error)) {
	s.Handle(route, jsonHandler(s, false, call))
}

func jsonHandler[In, Out any](s *Server, mayGet bool, call func(context.Context, In) (Out, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodPost && (r.Method != http.MethodGet || !mayGet) {
			writeError(w, api.Errorf(api.CodeBadRequest, "%s takes POST, with its arguments as JSON in the body", r.URL.Path))
			return
		} else if r.URL.RawQuery != "" {
			writeError(w, api.Errorf(api.CodeBadRequest, "%s takes no query; POST its arguments as JSON in the body", r.URL.Path))
			return
		}
		var out Out
		memory := s.allowance(r)
		defer memory.release()
		in, err := readJSON[In](w, r, memory)
		if err == nil {
			err = memory.coverAnswer(r.Context(), r.URL.Path)
		}
		if err == nil {
			out, err = call(r.Context(), in)
		}
		if err != nil {
			writeError(w, err)
			return
		}
		writeJSON(w, http.StatusOK, out)
	}
}

var errTooLarge = api.Errorf(api.CodeBadRequest, "the request is over the limit of %d bytes", maxBody)

// readBody reads a request's body into a buffer, once there is memory for it.
func readBody(w http.ResponseWriter, r *http.Request, memory *allowance, into *bytes.Buffer) error {
	if r.ContentLength > maxBody {
		w.Header().Set("Connection", "close")
		return errTooLarge
	}
	control, body := http.NewResponseController(w), http.MaxBytesReader(w, r.Body, maxBody)
	_ = control.SetReadDeadline(time.Now().Add(requestWait)) // fails only if the connection has
	_, err := into.ReadFrom(io.LimitReader(body, smallBody+1))
	if err == nil && into.Len() > smallBody {
		length := r.ContentLength
		if length < 0 { // not stated
			length = maxBody
		}
		if err := memory.coverBody(r.Context(), length); err != nil {
			return err
		}
		into.Grow(int(length) - into.Len() + bytes.MinRead)
		_ = control.SetReadDeadline(time.Now().Add(requestWait)) // the wait was not the caller's fault
		_, err = into.ReadFrom(body)
	}
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return errTooLarge
	} else if err != nil {
		return api.Errorf(api.CodeBadRequest, "read the request: %v", err)
	}
	_ = control.SetReadDeadline(time.Time{})
	r.ContentLength = 0 // none is left to wait for
	return nil
}

// readJSON refuses unknown fields: a misspelt "dry_run" must not delete.
func readJSON[In any](w http.ResponseWriter, r *http.Request, memory *allowance) (in In, err error) {
	if r.ContentLength == 0 {
		return in, nil
	}
	body := spareBuffer()
	defer keepBuffer(body)
	if err := readBody(w, r, memory, body); err != nil {
		return in, err
	}
	text := bytes.TrimPrefix(body.Bytes(), []byte("\ufeff"))
	if err := memory.coverDecoding(r.Context(), text); err != nil {
		return in, err
	}
	dec := json.NewDecoder(bytes.NewReader(text))
	dec.DisallowUnknownFields()
	err = dec.Decode(&in)
	if e, wrong := errors.AsType[*json.UnmarshalTypeError](err); wrong && e.Field != "" {
		return in, api.Errorf(api.CodeBadRequest, "%.100q cannot be a JSON %.100s; give times as numbers of seconds, sizes as whole bytes, and names as strings", e.Field, e.Value)
	} else if err != nil && !errors.Is(err, io.EOF) {
		return in, api.Errorf(api.CodeBadRequest, "the request is not the JSON that %s takes: %.200s", r.URL.Path, err)
	} else if len(bytes.Trim(text[dec.InputOffset():], " \t\r\n")) > 0 {
		return in, api.Errorf(api.CodeBadRequest, "more follows the request's JSON; send one object")
	}
	return in, nil
}

var spareBuffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

func spareBuffer() *bytes.Buffer { return spareBuffers.Get().(*bytes.Buffer) }

func keepBuffer(b *bytes.Buffer) {
	b.Reset()
	if b.Cap() <= maxHeader {
		spareBuffers.Put(b)
	}
}

var jsonType = []string{"application/json"}

// writeJSON states the length, so that the answer is whole even while the handler goes on.
func writeJSON[T any](w http.ResponseWriter, status int, body T) {
	text := spareBuffer()
	defer keepBuffer(text)
	enc := json.NewEncoder(text)
	enc.SetEscapeHTML(false)
	if err := enc.Encode(body); err != nil {
		writeError(w, fmt.Errorf("encode the answer: %w", err))
		return
	}
	w.Header()["Content-Type"], w.Header()["Content-Length"] = jsonType, []string{strconv.Itoa(text.Len())}
	w.WriteHeader(status)
	_, _ = w.Write(text.Bytes()) // the caller has gone
}

var statusOf = map[api.Code]int{
	api.CodeBadRequest:  http.StatusBadRequest,
	api.CodeForbidden:   http.StatusForbidden,
	api.CodeNotFound:    http.StatusNotFound,
	api.CodeExists:      http.StatusConflict,
	api.CodeRefused:     http.StatusInsufficientStorage,
	api.CodeUnavailable: http.StatusServiceUnavailable,
}

// writeError answers with err, under the code of the api.Error in it, if there is one.
func writeError(w http.ResponseWriter, err error) {
	out := api.Error{Code: api.CodeFailed, Message: err.Error()}
	if coded, ok := errors.AsType[*api.Error](err); ok {
		out.Code = coded.Code
	}
	status, known := statusOf[out.Code]
	if !known {
		status = http.StatusInternalServerError
	}
	writeJSON(w, status, out)
}
