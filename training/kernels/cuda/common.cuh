// What all kernels share: number formats, and sums over a warp or a block.
#pragma once

#define KERNEL extern "C" __global__ void
// The threads of a block, in all kernels but attention. `THREADS` in launch.rs is the same.
#define THREADS 256
#define ALL_LANES 0xffffffffu
// Deals the indices below `size` out to the threads of the block.
#define EACH(index, size) for (unsigned index = threadIdx.x; index < (size); index += blockDim.x)

using bf16 = unsigned short;

// Rounds to the nearest, and to even.
__device__ inline void store(bf16 &to, float value) {
    const unsigned bits = value != value ? 0x7fc00000u : __float_as_uint(value);
    to = (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
}
__device__ inline void store(float &to, float value) { to = value; }
__device__ inline float load(bf16 value) { return __uint_as_float((unsigned)value << 16); }
__device__ inline float load(float value) { return value; }

// A tensor of f32 or of bf16. Any tensor can be given as this, or as a bare pointer.
struct Floats {
    void *data;
    size_t is_bf16;

    __device__ float operator[](size_t i) const {
        return is_bf16 ? load(((const bf16 *)data)[i]) : ((const float *)data)[i];
    }
    __device__ void set(size_t i, float value) const {
        is_bf16 ? store(((bf16 *)data)[i], value) : store(((float *)data)[i], value);
    }
    __device__ Floats from(size_t i) const { return {(char *)data + i * (is_bf16 ? 2 : 4), is_bf16}; }
};

enum Fold { SUM, MAXIMUM };

template <Fold FOLD, typename T> __device__ T fold(T a, T b) {
    return FOLD == SUM ? a + b : (a > b ? a : b);
}

// Over each group of `LANES` neighbouring threads. Every thread gets its group's result.
template <Fold FOLD, unsigned LANES, typename T> __device__ T fold_lanes(T own) {
    for (unsigned distance = LANES / 2; distance > 0; distance /= 2) {
        own = fold<FOLD>(own, __shfl_xor_sync(ALL_LANES, own, distance));
    }
    return own;
}

// Over the block. Every thread gets the result.
template <Fold FOLD, typename T> __device__ T fold_block(T own) {
    __shared__ T warps[THREADS / 32];
    own = fold_lanes<FOLD, 32>(own);
    if (threadIdx.x % 32 == 0) warps[threadIdx.x / 32] = own;
    __syncthreads();
    own = warps[0];
    for (unsigned warp = 1; warp < THREADS / 32; warp++) own = fold<FOLD>(own, warps[warp]);
    __syncthreads(); // The next call overwrites them.
    return own;
}

// The row that `line` belongs to, where row i starts at `bounds[i]`.
__device__ inline unsigned row_of(const unsigned *bounds, unsigned rows, unsigned line) {
    unsigned low = 0, high = rows;
    while (high - low > 1) {
        const unsigned middle = (low + high) / 2;
        (bounds[middle] <= line ? low : high) = middle;
    }
    return low;
}

// `cap · tanh(x / cap)`, or `x` if the cap is 0.
__device__ inline float softcapped(float x, float cap) { return cap > 0.0f ? cap * tanhf(x / cap) : x; }
