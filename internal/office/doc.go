// Package office joins boxes to their office. A box takes orders and withdrawals
// ("objects") while its link is down. The office decides what becomes of them.
//
// There is one request, POST /sync, and the box makes it (protocol.go). It carries
// state, not commands: the objects in the box's outbox go up, and those that have
// changed at the office come down. A status only moves forward, so anything can be
// applied twice, and a failed request is simply made again.
//
// The office remembers nothing of a conversation. It numbers the changes to each
// box's objects, and the box keeps its position among them. If the office does not
// know that position, it has been restored from a backup. The box then offers all
// that it keeps, and each status comes with the office's own proof of it.
//
// Start with arrival.go, where the office decides on an object, and apply.go, where the
// box takes the answer. office.go and box.go are the two ends of an exchange, and
// hooks.go is what a client's or an operator's request calls.
package office
