package fleet

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
)

// etcdFiles is when the files of etcd_cert and etcd_ca stop being valid.
type etcdFiles []fileEnd

type fileEnd struct {
	key, path string
	at        time.Time
}

// readEtcdFiles passes over a file that is not named or cannot be read, since connecting reports that.
func readEtcdFiles(c *config.Cluster) (files etcdFiles) {
	if ends := certificateEnds(c.EtcdCA); len(ends) > 0 { // any one of the CAs may be etcd's
		files = append(files, fileEnd{"etcd_ca", c.EtcdCA, slices.MaxFunc(ends, time.Time.Compare)})
	}
	if ends := certificateEnds(c.EtcdCert); len(ends) > 0 { // the whole chain is needed
		files = append(files, fileEnd{"etcd_cert", c.EtcdCert, slices.MinFunc(ends, time.Time.Compare)})
	}
	return files
}

func certificateEnds(path string) (ends []time.Time) {
	text, _ := os.ReadFile(path)
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if cert, err := x509.ParseCertificate(block.Bytes); err == nil {
			ends = append(ends, cert.NotAfter)
		}
	}
	return ends
}

// checkEnds names a file that has expired by the given time.
func (files etcdFiles) checkEnds(at time.Time) error {
	for _, f := range files {
		if at.After(f.at) {
			return fmt.Errorf("%s, %s, is valid only until %s; replace it, and reload", f.key, f.path, f.at.UTC().Format(time.RFC3339))
		}
	}
	return nil
}
