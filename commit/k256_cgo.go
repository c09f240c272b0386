//go:build cgo

package commit

import "github.com/ethereum/go-ethereum/crypto/secp256k1"

// verifyK256 relies on libsecp256k1 to refuse a high S.
func verifyK256(point, digest, sig []byte) bool {
	return secp256k1.VerifySignature(point, digest, sig)
}
