package cluster

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"slices"
	"time"
)

// Identity is a node's certificate and the CAs that it trusts.
type Identity struct {
	pair tls.Certificate
	cas  *x509.CertPool
	// chains has each way from the node's certificate to a CA, whatever their dates.
	chains           [][]*x509.Certificate
	certPath, caPath string
}

// LoadIdentity reads ca.pem, <node>.pem and <node>-key.pem from dir, and checks
// all that peers will, except for the dates: see CheckDates.
// ca.pem may hold several CAs, to change from one to another.
func LoadIdentity(dir, node string) (*Identity, error) {
	caPath, _ := certPaths(dir, caName)
	certPath, keyPath := certPaths(dir, node)
	remedy := fmt.Sprintf("make it with `vatd certs --dir DIR %s` where the CA is kept", node)
	cas, err := readCAs(caPath)
	if err != nil {
		return nil, fmt.Errorf("%w; %s", err, remedy)
	}
	pair, err := tls.LoadX509KeyPair(certPath, keyPath)
	if err != nil {
		return nil, fmt.Errorf("read the certificate %s and its key: %w; %s", certPath, err, remedy)
	}
	chains, err := chainsOf(pair, node, cas)
	if err != nil {
		return nil, fmt.Errorf("peers would refuse %s: %w; %s", certPath, err, remedy)
	}
	return &Identity{pair: pair, cas: poolOf(cas), chains: chains, certPath: certPath, caPath: caPath}, nil
}

// chainsOf verifies a node's certificate as if every issuer had the same dates as it.
func chainsOf(pair tls.Certificate, node string, cas []*x509.Certificate) (chains [][]*x509.Certificate, err error) {
	originals := map[string]*x509.Certificate{string(pair.Leaf.Raw): pair.Leaf}
	redated := func(certs []*x509.Certificate) *x509.CertPool {
		pool := x509.NewCertPool()
		for _, cert := range certs {
			copied := *cert
			copied.NotBefore, copied.NotAfter = pair.Leaf.NotBefore, pair.Leaf.NotAfter
			originals[string(cert.Raw)] = cert
			pool.AddCert(&copied)
		}
		return pool
	}
	intermediates, err := x509.ParseCertificates(bytes.Join(pair.Certificate[1:], nil))
	if err != nil {
		return nil, err
	}
	options := x509.VerifyOptions{DNSName: node, Roots: redated(cas), Intermediates: redated(intermediates), CurrentTime: pair.Leaf.NotAfter}
	for _, use := range []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth} {
		options.KeyUsages = []x509.ExtKeyUsage{use}
		if chains, err = pair.Leaf.Verify(options); err != nil {
			return nil, err
		}
	}
	for _, chain := range chains {
		for i, cert := range chain {
			chain[i] = originals[string(cert.Raw)]
		}
	}
	return chains, nil
}

// readCAs passes over whatever else the file holds.
func readCAs(path string) (cas []*x509.Certificate, err error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("read the CA's certificate: %w", err)
	}
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		cert, err := x509.ParseCertificate(block.Bytes)
		if err == nil && block.Type == "CERTIFICATE" {
			cas = append(cas, cert)
		}
	}
	if len(cas) == 0 {
		return nil, fmt.Errorf("%s holds no certificate in PEM form", path)
	}
	return cas, nil
}

func poolOf(certs []*x509.Certificate) *x509.CertPool {
	pool := x509.NewCertPool()
	for _, cert := range certs {
		pool.AddCert(cert)
	}
	return pool
}

// Expires is when peers will stop accepting the certificate: at its own end, or at its CA's.
func (id *Identity) Expires() (last time.Time) {
	for _, chain := range id.chains {
		end := slices.MinFunc(chain, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) }).NotAfter
		if end.After(last) {
			last = end
		}
	}
	return last
}

// CheckDates says why peers would refuse the certificate at the given time, and what to do about it.
func (id *Identity) CheckDates(at time.Time) (err error) {
	for _, chain := range id.chains {
		if err = id.checkChain(chain, at); err == nil {
			break
		}
	}
	return err
}

// checkChain begins with the CA, since a new certificate from an expired one is no remedy.
func (id *Identity) checkChain(chain []*x509.Certificate, at time.Time) error {
	for i, cert := range slices.Backward(chain) {
		what, remedy := "the CA in "+id.caPath, "make a new CA and new certificates with 'vatd certs'"
		if i == 0 {
			what, remedy = "this node's certificate, "+id.certPath+",", "make a new one with 'vatd certs'"
		} else if i < len(chain)-1 {
			what = "the intermediate CA in " + id.certPath
		}
		switch {
		case at.Before(cert.NotBefore):
			return fmt.Errorf("%s is not valid before %s; check this machine's clock, and that of the one where it was made", what, stamp(cert.NotBefore))
		case at.After(cert.NotAfter) && time.Now().After(cert.NotAfter):
			return fmt.Errorf("%s has expired, at %s; %s", what, stamp(cert.NotAfter), remedy)
		case at.After(cert.NotAfter):
			return fmt.Errorf("%s is valid until %s; %s, and reload", what, stamp(cert.NotAfter), remedy)
		}
	}
	return nil
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// ServerTLS admits only clients with a certificate from the cluster's CA.
func (id *Identity) ServerTLS() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{id.pair},
		ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: id.cas,
		SessionTicketsDisabled: true, // a ticket would outlive a change of CA
	}
}

// ClientTLS accepts only the named node, at whatever address it is reached.
func (id *Identity) ClientTLS(node string) *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{id.pair}, RootCAs: id.cas, ServerName: node}
}

// EtcdTLS is for an etcd behind https. The cluster's CA and the node's own
// certificate stand in for the files that are not named.
func (id *Identity) EtcdTLS(caFile, certFile, keyFile string) (*tls.Config, error) {
	pair, cas := id.pair, id.cas
	var err error
	if caFile != "" {
		named, err := readCAs(caFile)
		if err != nil {
			return nil, err
		}
		cas = poolOf(named)
	}
	if certFile != "" {
		if pair, err = tls.LoadX509KeyPair(certFile, keyFile); err != nil {
			return nil, fmt.Errorf("read the certificate for etcd, %s, and its key: %w", certFile, err)
		}
	}
	return &tls.Config{MinVersion: tls.VersionTLS12, Certificates: []tls.Certificate{pair}, RootCAs: cas}, nil
}
