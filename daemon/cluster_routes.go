package daemon

import (
	"github.com/vatd-project/vatd/daemon/server"
)

// addPeerRoutes adds the routes that only other nodes may call.
func (n *Node) addPeerRoutes() {
	s := n.server
	server.Query(s, "/v1/peer/find", n.findHere)
	server.Query(s, "/v1/peer/stream", n.vatOfStream)
	server.Command(s, "/v1/peer/reserve", n.reserve)
	server.Upload(s, "/v1/peer/put", n.putForPeer)
}
