// Package mirror keeps a store in step with the network. It decides what each
// event and each download does to a repo, and finds and repairs divergence.
//
// Events are spread over workers by DID. A worker's lock orders every change to
// its DIDs, and is never held across a request. Whatever needs the network is a
// job: a mark in the repo's head, which a scheduler picks up by host and due time.
package mirror
