//go:build !purego

#include "textflag.h"

// One message keeps its state in X1 and X2 and its last 16 words in X3 to X6,
// and the other uses X7 to X12. X13 is scratch, and X14 has the byte order.

// LOAD reads a block as big-endian words.
#define LOAD(p, w0, w1, w2, w3) \
	MOVOU 0(p), w0; PSHUFB X14, w0; \
	MOVOU 16(p), w1; PSHUFB X14, w1; \
	MOVOU 32(p), w2; PSHUFB X14, w2; \
	MOVOU 48(p), w3; PSHUFB X14, w3

// ROUNDS runs four rounds with the words w and the constants at offset k.
#define ROUNDS(k, abef, cdgh, w) \
	MOVOU k(AX), X0; PADDD w, X0; \
	SHA256RNDS2 X0, abef, cdgh; \
	PSHUFD $0x0e, X0, X0; \
	SHA256RNDS2 X0, cdgh, abef

// NEXT replaces w0, the oldest four words, with the next four.
#define NEXT(w0, w1, w2, w3) \
	SHA256MSG1 w1, w0; \
	MOVO w3, X13; PALIGNR $4, w2, X13; PADDD X13, w0; \
	SHA256MSG2 w3, w0

// ADD ends a block: it adds the registers to the state at s, and keeps the sum in both.
#define ADD(s, abef, cdgh) \
	MOVOU 0(s), X13; PADDD X13, abef; MOVOU abef, 0(s); \
	MOVOU 16(s), X13; PADDD X13, cdgh; MOVOU cdgh, 16(s)

#define ONE(k, w0, w1, w2, w3) ROUNDS(k, X1, X2, w0); NEXT(w0, w1, w2, w3)

#define TWO(k, v0, v1, v2, v3, w0, w1, w2, w3) \
	ROUNDS(k, X1, X2, v0); ROUNDS(k, X7, X8, w0); NEXT(v0, v1, v2, v3); NEXT(w0, w1, w2, w3)

// func absorb(s *state, p []byte)
TEXT ·absorb(SB), NOSPLIT, $0-32
	MOVQ  s+0(FP), DI
	MOVQ  p_base+8(FP), SI
	MOVQ  p_len+16(FP), CX
	LEAQ  constants<>(SB), AX
	MOVOU bigEndian<>(SB), X14
	MOVOU 0(DI), X1
	MOVOU 16(DI), X2
	JMP   more

block:
	LOAD(SI, X3, X4, X5, X6)
	ONE(0, X3, X4, X5, X6)
	ONE(16, X4, X5, X6, X3)
	ONE(32, X5, X6, X3, X4)
	ONE(48, X6, X3, X4, X5)
	ONE(64, X3, X4, X5, X6)
	ONE(80, X4, X5, X6, X3)
	ONE(96, X5, X6, X3, X4)
	ONE(112, X6, X3, X4, X5)
	ONE(128, X3, X4, X5, X6)
	ONE(144, X4, X5, X6, X3)
	ONE(160, X5, X6, X3, X4)
	ONE(176, X6, X3, X4, X5)
	ROUNDS(192, X1, X2, X3)
	ROUNDS(208, X1, X2, X4)
	ROUNDS(224, X1, X2, X5)
	ROUNDS(240, X1, X2, X6)
	ADD(DI, X1, X2)
	ADDQ $64, SI

more:
	SUBQ $64, CX
	JGE  block
	RET

// func absorbTwo(s, t *state, p, q []byte)
TEXT ·absorbTwo(SB), NOSPLIT, $0-64
	MOVQ  s+0(FP), DI
	MOVQ  t+8(FP), DX
	MOVQ  p_base+16(FP), SI
	MOVQ  p_len+24(FP), CX
	MOVQ  q_base+40(FP), BX
	LEAQ  constants<>(SB), AX
	MOVOU bigEndian<>(SB), X14
	MOVOU 0(DI), X1
	MOVOU 16(DI), X2
	MOVOU 0(DX), X7
	MOVOU 16(DX), X8
	JMP   more

block:
	LOAD(SI, X3, X4, X5, X6)
	LOAD(BX, X9, X10, X11, X12)
	TWO(0, X3, X4, X5, X6, X9, X10, X11, X12)
	TWO(16, X4, X5, X6, X3, X10, X11, X12, X9)
	TWO(32, X5, X6, X3, X4, X11, X12, X9, X10)
	TWO(48, X6, X3, X4, X5, X12, X9, X10, X11)
	TWO(64, X3, X4, X5, X6, X9, X10, X11, X12)
	TWO(80, X4, X5, X6, X3, X10, X11, X12, X9)
	TWO(96, X5, X6, X3, X4, X11, X12, X9, X10)
	TWO(112, X6, X3, X4, X5, X12, X9, X10, X11)
	TWO(128, X3, X4, X5, X6, X9, X10, X11, X12)
	TWO(144, X4, X5, X6, X3, X10, X11, X12, X9)
	TWO(160, X5, X6, X3, X4, X11, X12, X9, X10)
	TWO(176, X6, X3, X4, X5, X12, X9, X10, X11)
	ROUNDS(192, X1, X2, X3); ROUNDS(192, X7, X8, X9)
	ROUNDS(208, X1, X2, X4); ROUNDS(208, X7, X8, X10)
	ROUNDS(224, X1, X2, X5); ROUNDS(224, X7, X8, X11)
	ROUNDS(240, X1, X2, X6); ROUNDS(240, X7, X8, X12)
	ADD(DI, X1, X2)
	ADD(DX, X7, X8)
	ADDQ $64, SI
	ADDQ $64, BX

more:
	SUBQ $64, CX
	JGE  block
	RET

// func output(d *Digest, s *state)
TEXT ·output(SB), NOSPLIT, $0-16
	MOVQ       d+0(FP), DI
	MOVQ       s+8(FP), SI
	MOVOU      reversed<>(SB), X14
	MOVOU      0(SI), X1
	MOVOU      16(SI), X2
	MOVO       X2, X3
	PUNPCKHQDQ X1, X2        // d c b a
	PUNPCKLQDQ X1, X3        // h g f e
	PSHUFB     X14, X2
	PSHUFB     X14, X3
	MOVOU      X2, 0(DI)
	MOVOU      X3, 16(DI)
	RET

DATA bigEndian<>+0(SB)/8, $0x0405060700010203
DATA bigEndian<>+8(SB)/8, $0x0c0d0e0f08090a0b
GLOBL bigEndian<>(SB), RODATA|NOPTR, $16

DATA reversed<>+0(SB)/8, $0x08090a0b0c0d0e0f
DATA reversed<>+8(SB)/8, $0x0001020304050607
GLOBL reversed<>(SB), RODATA|NOPTR, $16

// The round constants of FIPS 180-4, two to a line.
DATA constants<>+0(SB)/8, $0x71374491428a2f98
DATA constants<>+8(SB)/8, $0xe9b5dba5b5c0fbcf
DATA constants<>+16(SB)/8, $0x59f111f13956c25b
DATA constants<>+24(SB)/8, $0xab1c5ed5923f82a4
DATA constants<>+32(SB)/8, $0x12835b01d807aa98
DATA constants<>+40(SB)/8, $0x550c7dc3243185be
DATA constants<>+48(SB)/8, $0x80deb1fe72be5d74
DATA constants<>+56(SB)/8, $0xc19bf1749bdc06a7
DATA constants<>+64(SB)/8, $0xefbe4786e49b69c1
DATA constants<>+72(SB)/8, $0x240ca1cc0fc19dc6
DATA constants<>+80(SB)/8, $0x4a7484aa2de92c6f
DATA constants<>+88(SB)/8, $0x76f988da5cb0a9dc
DATA constants<>+96(SB)/8, $0xa831c66d983e5152
DATA constants<>+104(SB)/8, $0xbf597fc7b00327c8
DATA constants<>+112(SB)/8, $0xd5a79147c6e00bf3
DATA constants<>+120(SB)/8, $0x1429296706ca6351
DATA constants<>+128(SB)/8, $0x2e1b213827b70a85
DATA constants<>+136(SB)/8, $0x53380d134d2c6dfc
DATA constants<>+144(SB)/8, $0x766a0abb650a7354
DATA constants<>+152(SB)/8, $0x92722c8581c2c92e
DATA constants<>+160(SB)/8, $0xa81a664ba2bfe8a1
DATA constants<>+168(SB)/8, $0xc76c51a3c24b8b70
DATA constants<>+176(SB)/8, $0xd6990624d192e819
DATA constants<>+184(SB)/8, $0x106aa070f40e3585
DATA constants<>+192(SB)/8, $0x1e376c0819a4c116
DATA constants<>+200(SB)/8, $0x34b0bcb52748774c
DATA constants<>+208(SB)/8, $0x4ed8aa4a391c0cb3
DATA constants<>+216(SB)/8, $0x682e6ff35b9cca4f
DATA constants<>+224(SB)/8, $0x78a5636f748f82ee
DATA constants<>+232(SB)/8, $0x8cc7020884c87814
DATA constants<>+240(SB)/8, $0xa4506ceb90befffa
DATA constants<>+248(SB)/8, $0xc67178f2bef9a3f7
GLOBL constants<>(SB), RODATA|NOPTR, $256
