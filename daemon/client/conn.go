package client

import (
	"context"
	"io"
	"net"
)

// sendSize is how much of an upload is handed to the daemon at a time. At
// net/http's 32 KiB, waking each other costs the two more than the copying.
const sendSize = 256 << 10

// bulkConn is a connection that sends uploads in large pieces.
type bulkConn struct{ net.Conn }

func dial(ctx context.Context, socket string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
	if err != nil {
		return nil, err
	}
	_ = conn.(*net.UnixConn).SetWriteBuffer(4 * sendSize) // only a wish
	return bulkConn{conn}, nil
}

// ReadFrom is what net/http sends a body of known length through.
func (c bulkConn) ReadFrom(body io.Reader) (int64, error) {
	size := int64(sendSize)
	if limited, ok := body.(*io.LimitedReader); ok {
		size = max(min(size, limited.N), 1)
	}
	return io.CopyBuffer(struct{ io.Writer }{c.Conn}, body, make([]byte, size))
}
