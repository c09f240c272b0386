// Package mirror keeps a store in step with the network. It decides what each
// event and each download does to a repo, and finds and repairs divergence.
//
// A program brings a [Directory] and [Hosts], calls [New] and [Mirror.Run], and reads
// repos from the store, asking [Mirror.Standing] before it gives one out. While the
// mirror runs, heads change only through its methods.
//
// The rest is for a program that keeps packs. It works through the store's archive
// queue with [Mirror.Archived], [Mirror.PostponeArchive] and [Mirror.MarkUnarchived].
// It loads packs back with [Mirror.BeginRestore], [Mirror.Inherit], [Mirror.Restore]
// and [Mirror.FinishRestore], in that order, and gives a repo up with [Mirror.Forget].
//
// Events are spread over workers by DID. A worker's lock orders every change to
// its DIDs, and is never held across a request. Whatever needs the network is a
// job: a mark in the repo's head, which a scheduler picks up by host and due time.
package mirror
