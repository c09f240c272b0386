// Package mirror keeps a store in step with the network. It verifies each event and
// each download, and finds and repairs divergence.
//
// A program calls [New] with a store and a network.Client, and then [Mirror.Run]. It
// learns of changes through [Config.OnChange], and reads repos from the store, asking
// [Mirror.Standing] before it gives one out. While the mirror runs, only it writes to the store.
//
// The rest is for a program that keeps packs. It works through the store's archive
// queue with [Mirror.Archived], [Mirror.PostponeArchive] and [Mirror.MarkUnarchived].
// It loads packs back with [Mirror.BeginRestore], [Mirror.Inherit], [Mirror.Restore]
// and [Mirror.FinishRestore], in that order, and gives a repo up with [Mirror.Forget].
//
// This package only wires the parts together. docs/architecture.md shows them.
package mirror
