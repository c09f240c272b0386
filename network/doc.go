// Package network makes the mirror's outbound HTTP requests: it resolves DIDs and
// handles, and asks PDSes, relays and other mirrors for repos, statuses and listings.
//
// Strangers choose most of these addresses and all of the replies. So every request,
// and every redirect, passes the address guard and its host's rate limit, and every
// reply has a cap on its size and on the time that it may keep us waiting.
//
// Hosts differ. The table in classify.go says what each error means, and replies are read
// field by field. Nothing said after a redirect to another origin counts as an account's status.
package network
