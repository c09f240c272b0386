// Package e2e tests the real binary against other people's software: Bluesky's
// own PDS, a browser and an S3 server. Its tests carry the build tag e2e.
package e2e
