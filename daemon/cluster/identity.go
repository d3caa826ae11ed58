package cluster

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"time"
)

// Identity is a node's certificate and the CAs that it trusts.
type Identity struct {
	pair tls.Certificate
	cas  *x509.CertPool
}

// LoadIdentity reads ca.pem, <node>.pem and <node>-key.pem from dir, and checks
// that peers will accept them until Expires, which may have passed.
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
	chain := x509.NewCertPool()
	for _, der := range pair.Certificate[1:] {
		if cert, err := x509.ParseCertificate(der); err == nil {
			chain.AddCert(cert)
		}
	}
	for _, use := range []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth} {
		options := x509.VerifyOptions{DNSName: node, Roots: cas, Intermediates: chain, KeyUsages: []x509.ExtKeyUsage{use}}
		if time.Now().After(pair.Leaf.NotAfter) {
			options.CurrentTime = pair.Leaf.NotAfter
		}
		if _, err := pair.Leaf.Verify(options); err != nil {
			return nil, fmt.Errorf("peers would refuse %s: %w; %s", certPath, err, remedy)
		}
	}
	return &Identity{pair, cas}, nil
}

func readCAs(path string) (*x509.CertPool, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("read the CA's certificate: %w", err)
	}
	cas := x509.NewCertPool()
	if !cas.AppendCertsFromPEM(text) {
		return nil, fmt.Errorf("%s holds no certificate in PEM form", path)
	}
	return cas, nil
}

// Expires is when peers will stop accepting the certificate.
func (id *Identity) Expires() time.Time { return id.pair.Leaf.NotAfter }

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
		if cas, err = readCAs(caFile); err != nil {
			return nil, err
		}
	}
	if certFile != "" {
		if pair, err = tls.LoadX509KeyPair(certFile, keyFile); err != nil {
			return nil, fmt.Errorf("read the certificate for etcd, %s, and its key: %w", certFile, err)
		}
	}
	return &tls.Config{MinVersion: tls.VersionTLS12, Certificates: []tls.Certificate{pair}, RootCAs: cas}, nil
}
