package daemon

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

func TestPrometheusStartsOnAShrunkVat(t *testing.T) {
	t.Parallel()
	for _, program := range []string{"promtool", "prometheus"} {
		if _, err := exec.LookPath(program); err != nil {
			t.Skip("needs " + program)
		}
	}
	b := newBench(t, "confirm_above = \"100%\"\n"+moveVat("v", "capacity = \"64MiB\"\nheadroom = \"4KiB\"")+
		"[[class]]\nname = \"metrics\"\ncurve = { points = [[\"0s\", 80], [\"100d\", 0]] }\nbundles = [\"metrics/*\"]\n").mark()
	const blocks, blockSpan = 6, 2 * time.Hour
	var samples strings.Builder
	for i := range blocks {
		fmt.Fprintf(&samples, "level %d %d\n", i, time.Now().Add(time.Duration(i-2*blocks)*blockSpan).Unix())
	}
	must(t, os.WriteFile(b.path("samples"), []byte(samples.String()+"# EOF\n"), 0o644))
	if out, err := exec.Command("promtool", "tsdb", "create-blocks-from", "openmetrics", b.path("samples"), b.path("v/metrics")).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	// As after a copy that took the chunks first: file by file, every block would lose those before any lost the rest.
	chunks, _ := filepath.Glob(b.path("v/metrics/*/chunks/*"))
	for _, chunk := range chunks {
		must(t, os.Chtimes(chunk, time.Now().Add(-day), time.Now().Add(-day)))
	}
	b.start()
	used, capacity := b.vat("v").UsedBytes, `"64MiB"`
	for _, percent := range []int64{80, 55} {
		smaller := fmt.Sprint(used*percent/100 + 4*kib)
		must(t, b.reload("capacity = "+capacity, "capacity = "+smaller))
		capacity = smaller
		b.reclaim()
	}
	left, _ := filepath.Glob(b.path("v/metrics/*/meta.json"))
	if len(chunks) != blocks || len(left) != blocks/2 {
		t.Fatalf("of %d blocks, the vat has %q", len(chunks), b.filesOn("v"))
	}
	b.stop()

	port, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	must(t, port.Close())
	must(t, os.WriteFile(b.path("prometheus.yml"), nil, 0o644))
	server := exec.Command("prometheus", "--config.file", b.path("prometheus.yml"), "--storage.tsdb.path", b.path("v/metrics"), "--web.listen-address", port.Addr().String())
	server.Stderr, server.SysProcAttr = b, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(t, server.Start())
	defer func() {
		if _, _ = server.Process.Kill(), server.Wait(); t.Failed() {
			t.Log(b.logged())
		}
	}()
	var answer struct {
		Data struct {
			Result []struct{ Values []json.RawMessage }
		}
	}
	eventually(t, "Prometheus answers", func() bool {
		resp, err := http.Get("http://" + port.Addr().String() + "/api/v1/query?query=" + url.QueryEscape("level[2d]"))
		if err != nil {
			return false
		}
		defer resp.Body.Close()
		return resp.StatusCode == http.StatusOK && json.NewDecoder(resp.Body).Decode(&answer) == nil
	})
	if result := answer.Data.Result; len(result) != 1 || len(result[0].Values) != len(left) {
		t.Errorf("Prometheus has %s; want a sample from each of %d blocks", result, len(left))
	}
}
