// Package rules makes the node's decisions: why a file must stay, a vat's next
// state, whether a write may displace data, and the order of target vats.
//
// Each is a function from facts and a time to a verdict with its reasons. Nothing
// here reads a disk or a clock, takes a lock or logs.
package rules
