package sha_test

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/starmirror/starmirror/internal/sha"
)

func compare(t *testing.T, a, b []byte) {
	t.Helper()
	wantA, wantB := sha256.Sum256(a), sha256.Sum256(b)
	if x, y := sha.Pair(a, b); x != wantA || y != wantB || sha.Sum(a) != wantA {
		t.Fatalf("messages of %d and %d bytes have other digests than in crypto/sha256", len(a), len(b))
	}
}

func TestEveryPairOfLengthsAgreesWithTheStandardLibrary(t *testing.T) {
	data := make([]byte, 1<<17)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	lengths := []int{1000, 16<<10 - 1, 16 << 10, 16<<10 + 1, 1 << 16}
	for n := range 260 {
		lengths = append(lengths, n)
	}
	for i, n := range lengths {
		for j, m := range lengths {
			compare(t, data[j:][:n], data[1000+i:][:m])
		}
	}
	compare(t, nil, nil)
}

func FuzzPair(f *testing.F) {
	f.Add([]byte("a"), make([]byte, 120))
	f.Fuzz(compare)
}

func BenchmarkTwoMessages(b *testing.B) {
	for _, size := range []int{32, 220} {
		message := make([]byte, size)
		for name, both := range map[string]func(){
			"standard": func() { sha256.Sum256(message); sha256.Sum256(message) },
			"Sum":      func() { sha.Sum(message); sha.Sum(message) },
			"Pair":     func() { sha.Pair(message, message) },
		} {
			b.Run(fmt.Sprint(name, "/", size), func(b *testing.B) {
				for b.Loop() {
					both()
				}
			})
		}
	}
}
