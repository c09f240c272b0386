//go:build !cgo

package commit

func verifyK256(point, digest, sig []byte) bool { return verifyK256Go(point, digest, sig) }
