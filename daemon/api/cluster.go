package api

// StateUnreachable is the state of a vat whose node did not answer.
const StateUnreachable State = "unreachable"

// ForgetRequest names a node that has left the cluster for good.
type ForgetRequest struct {
	Node string `json:"node"`
}
