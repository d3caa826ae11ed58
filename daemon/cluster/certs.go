package cluster

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"
)

const (
	caName       = "ca"
	caValidity   = 30 * 365 * 24 * time.Hour
	certValidity = 10 * 365 * 24 * time.Hour
	clockSkew    = 24 * time.Hour // a certificate is valid this long before it was made
)

var certName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,199}$`)

// CheckCertName says why a name cannot have a certificate, if it cannot.
func CheckCertName(name string) error {
	lower := strings.ToLower(name)
	switch {
	case !certName.MatchString(name):
		return fmt.Errorf("%q cannot name a certificate: use up to 200 letters, digits, '.', '_' and '-', starting with a letter or digit", name)
	case lower == caName || strings.HasSuffix(lower, "-key"):
		return fmt.Errorf(`%q cannot name a certificate: its file would be taken for the CA or a key`, name)
	}
	return nil
}

func certPaths(dir, name string) (cert, key string) {
	return filepath.Join(dir, name+".pem"), filepath.Join(dir, name+"-key.pem")
}

// Authority is a cluster's CA, kept in a folder as ca.pem and ca-key.pem.
type Authority struct {
	dir  string
	pair tls.Certificate
}

// OpenAuthority reads the CA in dir, or makes one if there is none.
func OpenAuthority(dir string) (ca *Authority, made bool, err error) {
	certPath, keyPath := certPaths(dir, caName)
	switch {
	case !exists(certPath) && !exists(keyPath):
		if err := os.MkdirAll(dir, 0o755); err != nil {
			return nil, false, err
		}
		made = true
		err = writePair(dir, caName, nil, &x509.Certificate{
			Subject:  pkix.Name{CommonName: "vatd CA " + rand.Text()[:8]},
			NotAfter: time.Now().Add(caValidity), KeyUsage: x509.KeyUsageCertSign,
			IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true,
		})
		if err != nil {
			return nil, false, err
		}
	case !exists(keyPath):
		return nil, false, fmt.Errorf("%s has no %s beside it; run this where the CA was made", certPath, filepath.Base(keyPath))
	}
	pair, err := tls.LoadX509KeyPair(certPath, keyPath)
	if err != nil {
		return nil, false, fmt.Errorf("read the CA in %s: %w", dir, err)
	}
	if !pair.Leaf.IsCA {
		return nil, false, fmt.Errorf("%s is not a CA's certificate", certPath)
	}
	if time.Now().After(pair.Leaf.NotAfter) {
		return nil, false, fmt.Errorf("the CA in %s expired at %s; make a new one in another folder", certPath, stamp(pair.Leaf.NotAfter))
	}
	return &Authority{dir, pair}, made, nil
}

// Issue writes <name>.pem and <name>-key.pem, valid for name and for any further
// host names or IP addresses. It replaces nothing: the error is then fs.ErrExist.
func (a *Authority) Issue(name string, hosts ...string) error {
	if err := CheckCertName(name); err != nil {
		return err
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, NotAfter: time.Now().Add(certValidity),
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	for _, host := range append([]string{name}, hosts...) {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	return writePair(a.dir, name, &a.pair, template)
}

// writePair makes a key and its certificate, signed by ca or, if that is nil, by itself.
func writePair(dir, name string, ca *tls.Certificate, template *x509.Certificate) error {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	template.NotBefore = time.Now().Add(-clockSkew)
	if ca == nil {
		ca = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	cert, err := x509.CreateCertificate(rand.Reader, template, ca.Leaf, key.Public(), ca.PrivateKey)
	if err != nil {
		return fmt.Errorf("sign the certificate of %s: %w", name, err)
	}
	secret, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return err
	}
	certPath, keyPath := certPaths(dir, name)
	if err := writePEM(keyPath, 0o600, "PRIVATE KEY", secret); err != nil {
		return err
	}
	if err := writePEM(certPath, 0o644, "CERTIFICATE", cert); err != nil {
		return errors.Join(err, os.Remove(keyPath))
	}
	return nil
}

func writePEM(path string, mode fs.FileMode, kind string, der []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	if err := errors.Join(pem.Encode(f, &pem.Block{Type: kind, Bytes: der}), f.Sync(), f.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}
