// Package archive keeps each served repo's pack up to date in a folder or an S3
// bucket, and removes the pack of an account that is withdrawn.
//
// With a bucket it also writes checkpoints, fills an empty node from the packs,
// and hands repos over when the number of shards changes. docs/scaling.md
// describes those steps.
package archive
