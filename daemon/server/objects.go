package server

import (
	"context"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/route"
)

// An Object is an open object, to be sent and closed.
type Object struct {
	io.ReadSeekCloser
	Modified time.Time
}

// Objects adds PUT and GET /v1/objects/CLASS/NAME.
func (s *Server) Objects(
	put func(context.Context, api.PutRequest, io.Reader) (api.Stored, error),
	get func(context.Context, api.GetRequest) (Object, error),
) {
	s.Handle(route.Objects.Path, func(w http.ResponseWriter, r *http.Request) {
		req, read, err := parseObjectRequest(r)
		switch {
		case err != nil:
		case r.Method == http.MethodPut:
			var stored api.Stored
			if stored, err = put(r.Context(), req, patientReader{r.Body, http.NewResponseController(w)}); err == nil {
				writeJSON(w, http.StatusCreated, stored)
			}
		case r.Method == http.MethodGet || r.Method == http.MethodHead:
			var object Object
			if object, err = get(r.Context(), read); err == nil {
				defer object.Close()
				w.Header().Set("Content-Type", "application/octet-stream")
				http.ServeContent(rangeWriter{w, object}, r, "", object.Modified, object)
			}
		default:
			err = api.Errorf(api.CodeBadRequest, "an object takes PUT, GET or HEAD")
		}
		if err != nil {
			refuseUpload(w, r, err)
		}
	})
}

// A rangeWriter tells an object how much of it is about to be read, if it has a method Want. Only http.ServeContent
// knows the range, and it shows in how that copies. Several ranges at once are read as they come.
type rangeWriter struct {
	http.ResponseWriter
	object Object
}

func (w rangeWriter) ReadFrom(from io.Reader) (int64, error) {
	limited, isLimited := from.(*io.LimitedReader)
	wanting, canWant := w.object.ReadSeekCloser.(interface{ Want(bytes int64) })
	if isLimited && canWant && limited.R == io.Reader(w.object) {
		wanting.Want(limited.N)
	}
	return io.Copy(w.ResponseWriter, from)
}

// refuseUpload answers at once, without waiting for the rest of the data, and
// then gives the caller time to hang up. One that is hung up on while it is still
// sending may see only a broken pipe.
func refuseUpload(w http.ResponseWriter, r *http.Request, err error) {
	control := http.NewResponseController(w)
	_ = control.EnableFullDuplex() // HTTP/1 always can
	w.Header().Set("Connection", "close")
	writeError(w, err)
	if control.Flush() == nil && control.SetReadDeadline(time.Now().Add(requestWait/2)) == nil {
		_, _ = io.Copy(io.Discard, r.Body) // however it ends, the connection is closed next
	}
}

func parseObjectRequest(r *http.Request) (req api.PutRequest, read api.GetRequest, err error) {
	req.Class, req.Name, _ = strings.Cut(strings.TrimPrefix(r.URL.Path, route.Objects.Path), "/")
	req.Size = max(r.ContentLength, 0)
	query, err := url.ParseQuery(r.URL.RawQuery)
	for key := range query {
		if err != nil {
			break
		}
		switch value := query.Get(key); key {
		case "stream":
			req.Stream = value
		case "overwrite":
			req.Overwrite, err = strconv.ParseBool(value)
		case "local":
			req.Local, err = strconv.ParseBool(value)
		case "unique":
			req.Unique, err = strconv.ParseBool(value)
		case "vat":
			read.Vat = value
		case "allow_stale":
			read.AllowStale, err = strconv.ParseBool(value)
		default:
			err = strconv.ErrSyntax
		}
	}
	if err != nil || r.Method == http.MethodPut && read != (api.GetRequest{}) {
		return req, read, api.Errorf(api.CodeBadRequest,
			"query %.100q will not do; use overwrite=true, unique=true, local=true or stream=NAME, and with GET vat=NAME or allow_stale=true", r.URL.RawQuery)
	}
	read.Class, read.Name, read.Stream = req.Class, req.Name, req.Stream
	return req, read, nil
}

// patientReader waits dataWait for each read, however long the whole takes.
type patientReader struct {
	body    io.Reader
	control *http.ResponseController
}

func (p patientReader) Read(buf []byte) (int, error) {
	_ = p.control.SetReadDeadline(time.Now().Add(dataWait)) // if the connection has failed, Read says so
	return p.body.Read(buf)
}
