// Package star reads, writes and verifies AT Protocol repos as STAR-lite, as
// CAR and as packs, in memory that does not grow with the repo.
//
// STAR-lite is a repo's commit and then its records in key order, with no tree
// nodes. A pack is STAR-lite compressed with zstd in chunks, with an index: any
// zstd decoder reads it as plain STAR-lite, and a [Pack] reads and checks any
// part of it alone. docs/formats.md specifies both.
//
// [Open] streams a file of any format, a [Writer] writes one, and [Convert]
// joins the two. A [Repo] writes files, slices and proofs from records that are
// kept elsewhere, such as in a database.
//
// Everything is checked against the root in the [Header]. Whether the account
// signed that root is for the caller to check, with [commit.Commit.Verify].
package star
