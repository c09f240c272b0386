// Package car reads and writes the framing of CARv1 files:
//
//	varint length | CBOR {roots: [link, ...], version: 1}
//	varint length | CID | block      any number of times; the length counts the CID
//
// A [Reader] streams a file, and a [Slice] indexes one that is in memory. Both check each
// block against its CID. Both pass over a block whose CID is not dag-cbor with SHA-256,
// as nothing in a repo that we can hold links to it.
package car
