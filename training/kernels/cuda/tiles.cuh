// A warp's product of two tiles in shared memory: on tensor cores in bf16, and by multiply-adds in f32.
//
// Both leave their sums as the instruction `mma.m16n8k16` does. Of 16 lines and 8·N columns, the
// thread 4·g + t holds in `sums[n][i]` the line g + 8·(i / 2) and the column 8·n + 2·t + i % 2.
#pragma once

#include "common.cuh"

__device__ inline unsigned line_of(unsigned i) { return threadIdx.x % 32 / 4 + i / 2 * 8; }
__device__ inline unsigned column_of(unsigned n, unsigned i) { return 8 * n + threadIdx.x % 4 * 2 + i % 2; }

#define UNROLLED _Pragma("unroll")
#define EACH_SUM(n, i, N) UNROLLED for (unsigned n = 0; n < (N); n++) UNROLLED for (unsigned i = 0; i < 4; i++)

// sums += left · right over DEPTH terms. Line r of `left` starts at r·LEFT. The entry of `right` for
// a term and a column is at term·TERM + column·COLUMN.
template <unsigned DEPTH, unsigned LEFT, unsigned TERM, unsigned COLUMN, unsigned N>
__device__ void multiply(float (&sums)[N][4], const float *left, const float *right) {
#pragma unroll 2
    for (unsigned term = 0; term < DEPTH; term++) {
        EACH_SUM(n, i, N) {
            sums[n][i] += left[line_of(i) * LEFT + term] * right[term * TERM + column_of(n, i) * COLUMN];
        }
    }
}

#if __CUDA_ARCH__ >= 800
__device__ inline void mma(float (&sums)[4], const unsigned (&a)[4], const unsigned (&b)[2]) {
    asm volatile("mma.sync.aligned.m16n8k16.row.col.f32.bf16.bf16.f32 "
                 "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
                 : "+f"(sums[0]), "+f"(sums[1]), "+f"(sums[2]), "+f"(sums[3])
                 : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b[0]), "r"(b[1]));
}
#endif

#if __CUDA_ARCH__ >= 800 || defined(EMULATED)
#define HAS_BF16

// Two terms that lie STEP apart, in one register.
template <unsigned STEP> __device__ unsigned two_terms(const bf16 *first) {
    return STEP == 1 ? *(const unsigned *)first : first[0] | (unsigned)first[STEP] << 16;
}

template <unsigned DEPTH, unsigned LEFT, unsigned TERM, unsigned COLUMN, unsigned N>
__device__ void multiply(float (&sums)[N][4], const bf16 *left, const bf16 *right) {
    UNROLLED for (unsigned first = 0; first < DEPTH; first += 16) {
        const unsigned term = first + column_of(0, 0);
        const bf16 *upper = left + line_of(0) * LEFT + term, *lower = upper + 8 * LEFT;
        const unsigned a[4] = {two_terms<1>(upper), two_terms<1>(lower), two_terms<1>(upper + 8), two_terms<1>(lower + 8)};
        UNROLLED for (unsigned n = 0; n < N; n++) {
            const bf16 *own = right + term * TERM + (8 * n + line_of(0)) * COLUMN;
            const unsigned b[2] = {two_terms<TERM>(own), two_terms<TERM>(own + 8 * TERM)};
            mma(sums[n], a, b);
        }
    }
}
#endif
