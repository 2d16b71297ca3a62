// Flash attention over all rows and heads of a batch, forward and backward.
//
// A block owns a tile of one row's queries, or of its keys, with 16 lines for each warp. The other
// side passes by in tiles, so the length × length matrix is never held. The backward pass computes the
// weights again, once for the queries and once for the keys, and so needs no atomic sums.
#pragma once

#include "tiles.cuh"

// Entry `at` of a head, after the rotary embedding at `angles`, which holds `pairs` cosines and then
// as many sines. A `direction` of −1 gives the transposed map.
__device__ inline float rotated(const float *head, unsigned at, const float *angles, unsigned pairs, float direction) {
    if (at >= 2 * pairs) return head[at];
    const unsigned pair = at % pairs;
    const float other = at < pairs ? -head[at + pairs] : head[pair];
    return head[at] * angles[pair] + direction * other * angles[pairs + pair];
}

// Copies each of a line's `heads` heads, padded with zeros and in the precision of `out`. The first
// `turned` get their rotary embedding.
KERNEL split_heads(const float *x, const unsigned *bounds, const float *angles, Floats out,
                   unsigned rows, unsigned heads, unsigned turned, unsigned size, unsigned padded,
                   unsigned pairs, float direction) {
    angles += (size_t)(blockIdx.x - bounds[row_of(bounds, rows, blockIdx.x)]) * 2 * pairs;
    x += (size_t)blockIdx.x * heads * size;
    out = out.from((size_t)blockIdx.x * heads * padded);
    EACH(i, heads * padded) {
        const unsigned head = i / padded, at = i % padded;
        out.set(i, at < size ? rotated(x + head * size, at, angles, head < turned ? pairs : 0, direction) : 0.0f);
    }
}

// `heads` and `upstream` are from `split_heads`. For each token and query head, `log_totals` holds
// log₂ Σ exp(score), and `means` the mean of the weights' gradients.
#define ATTENTION_PARAMETERS                                                                       \
    const void *heads, const void *upstream, const unsigned *bounds, float *mixed,                 \
        float *log_totals, float *means, float *gradient, unsigned queries, unsigned keys,         \
        unsigned size, unsigned tiles, unsigned window, unsigned bidirectional, float scale, float cap

constexpr float LOG2_E = 1.4426950409f;

#ifndef EMULATED
extern __shared__ uint4 shared_memory[];
#endif

// One block's work, for heads that are padded to SIZE entries of T.
template <typename T, unsigned SIZE> struct Attention {
    // attention/device.rs has the same sizes. They keep a block within 64 KiB of shared memory.
    static constexpr unsigned BYTES = SIZE * sizeof(T);
    static constexpr unsigned OWN = BYTES <= 256 ? 64 : 16384 / BYTES;
    static constexpr unsigned OTHER = BYTES <= 128 ? 64 : 8192 / BYTES;
    // 16 bytes after each line spread a column over the banks.
    static constexpr unsigned GAP = 16 / sizeof(T), STRIDE = SIZE + GAP, WEIGHTS = OTHER + GAP;
    using Scores = float[OTHER / 8][4];
    using Vectors = float[SIZE / 8][4];

    const T *heads, *upstream;
    const unsigned *bounds;
    float *mixed, *log_totals, *means, *gradient;
    unsigned queries, keys, size, tiles, window, bidirectional;
    float scale, cap;

    // The block's head, the first token and the length of its row, and its first position in that.
    unsigned head, start, length, first;

    // Shared memory holds two tiles of the other side, each warp's weights, and the block's own tiles.
    __device__ T *other_tile(unsigned which) const { return (T *)shared_memory + which * OTHER * STRIDE; }
    __device__ T *own_tile(unsigned which) const { return other_tile(2) + OWN * WEIGHTS + which * OWN * STRIDE; }
    __device__ static unsigned warp_line() { return threadIdx.x / 32 * 16; }
    __device__ unsigned own_position(unsigned i) const { return first + warp_line() + line_of(i); }
    __device__ unsigned all_heads() const { return queries + 2 * keys; }
    __device__ size_t statistic(unsigned position, unsigned query_head) const {
        return (size_t)(start + position) * queries + query_head;
    }

    // False if the row is too short to need this block.
    __device__ bool find_place(unsigned heads_in_grid) {
        const unsigned row = blockIdx.x / tiles / heads_in_grid;
        head = blockIdx.x / tiles % heads_in_grid;
        start = bounds[row];
        length = bounds[row + 1] - start;
        first = blockIdx.x % tiles * OWN;
        return first < length;
    }

    __device__ bool sees(unsigned query, unsigned key) const {
        return query < length && key < length && (bidirectional || key <= query) && key + window > query;
    }

    // Copies `lines` lines of one of the `count` heads of `source`, with zeros past the row's end.
    __device__ void fetch(T *tile, unsigned lines, unsigned from, const T *source, unsigned count, unsigned which) const {
        EACH(i, lines * (SIZE / GAP)) {
            const unsigned line = i / (SIZE / GAP), at = i % (SIZE / GAP) * GAP;
            const T *entries = source + ((size_t)(start + from + line) * count + which) * SIZE + at;
            *(uint4 *)(tile + line * STRIDE + at) = from + line < length ? *(const uint4 *)entries : uint4{};
        }
    }

    // Calls `body` with the first position of each tile of keys that the block's queries see, once
    // those keys and their values are in place.
    template <typename Body> __device__ void over_keys(Body body) const {
        const unsigned key_head = queries + head / (queries / keys);
        const unsigned end = bidirectional ? length : min(length, first + OWN);
        for (unsigned from = first + 1 > window ? first + 1 - window : 0; from < end; from += OTHER) {
            __syncthreads();
            fetch(other_tile(0), OTHER, from, heads, all_heads(), key_head);
            fetch(other_tile(1), OTHER, from, heads, all_heads(), key_head + keys);
            __syncthreads();
            body(from);
        }
    }

    // The warp's lines of one own tile, times each line of the other side's tile of that number.
    __device__ void products(Scores &sums, unsigned which) const {
        EACH_SUM(n, i, OTHER / 8) sums[n][i] = 0.0f;
        multiply<SIZE, STRIDE, 1, STRIDE>(sums, own_tile(which) + warp_line() * STRIDE, other_tile(which));
    }

    // sums += weights · a tile of the other side
    __device__ void gather(Vectors &sums, const Scores &weights, unsigned which) const {
        T *own = other_tile(2) + warp_line() * WEIGHTS;
        __syncwarp();
        EACH_SUM(n, i, OTHER / 8) store(own[line_of(i) * WEIGHTS + column_of(n, i)], weights[n][i]);
        __syncwarp();
        multiply<OTHER, WEIGHTS, STRIDE, 1>(sums, own, other_tile(which));
    }

    // Writes the warp's lines of one of the `count` heads of `out`.
    __device__ void write(const Vectors &sums, float *out, unsigned count, unsigned which) const {
        EACH_SUM(n, i, SIZE / 8) {
            if (own_position(i) < length && column_of(n, i) < size) {
                out[((size_t)(start + own_position(i)) * count + which) * size + column_of(n, i)] = sums[n][i];
            }
        }
    }

    // Turns a query's product with a key into their weight, and the gradient of that weight into the
    // gradient of the product.
    __device__ void differentiate(float &product, float &slope, bool seen, float log_total, float mean) const {
        const float score = softcapped(product * scale, cap);
        product = seen ? exp2f(score * LOG2_E - log_total) : 0.0f;
        slope = product * (slope - mean) * scale * (cap > 0.0f ? 1.0f - score * score / (cap * cap) : 1.0f);
    }

    __device__ void forward() {
        if (!find_place(queries)) return;
        fetch(own_tile(0), OWN, first, heads, all_heads(), head);
        Vectors sums = {};
        // For the thread's two lines. A total is only this thread's part until the end.
        float top[2] = {-1e30f, -1e30f}, total[2] = {};
        over_keys([&](unsigned from) {
            Scores scores;
            products(scores, 0);
            float fade[2] = {top[0], top[1]};
            EACH_SUM(n, i, OTHER / 8) {
                const float score = softcapped(scores[n][i] * scale, cap) * LOG2_E;
                scores[n][i] = sees(own_position(i), from + column_of(n, i)) ? score : -INFINITY;
                top[i / 2] = fmaxf(top[i / 2], scores[n][i]);
            }
            UNROLLED for (unsigned line = 0; line < 2; line++) {
                top[line] = fold_lanes<MAXIMUM, 4>(top[line]);
                fade[line] = exp2f(fade[line] - top[line]);
                total[line] *= fade[line];
            }
            EACH_SUM(n, i, OTHER / 8) total[i / 2] += scores[n][i] = exp2f(scores[n][i] - top[i / 2]);
            EACH_SUM(n, i, SIZE / 8) sums[n][i] *= fade[i / 2];
            gather(sums, scores, 1);
        });
        UNROLLED for (unsigned line = 0; line < 2; line++) {
            total[line] = fold_lanes<SUM, 4>(total[line]);
            if (own_position(2 * line) < length && threadIdx.x % 4 == 0) {
                log_totals[statistic(own_position(2 * line), head)] = top[line] + log2f(total[line]);
            }
        }
        EACH_SUM(n, i, SIZE / 8) sums[n][i] /= total[i / 2];
        write(sums, mixed, queries, head);
    }

    // The gradient of the queries. It also writes `means`, which the pass over the keys reads.
    __device__ void backward_queries() {
        if (!find_place(queries)) return;
        fetch(own_tile(0), OWN, first, heads, all_heads(), head);
        fetch(own_tile(1), OWN, first, upstream, queries, head);
        float log_total[2] = {}, mean[2] = {};
        UNROLLED for (unsigned line = 0; line < 2; line++) {
            const bool exists = own_position(2 * line) < length;
            const size_t own = statistic(own_position(2 * line), head);
            for (unsigned at = threadIdx.x % 4; exists && at < size; at += 4) {
                mean[line] += load(upstream[own * SIZE + at]) * mixed[own * size + at];
            }
            mean[line] = fold_lanes<SUM, 4>(mean[line]);
            if (exists) log_total[line] = log_totals[own];
            if (exists && threadIdx.x % 4 == 0) means[own] = mean[line];
        }
        Vectors sums = {};
        over_keys([&](unsigned from) {
            Scores scores, slopes;
            products(scores, 0);
            products(slopes, 1);
            EACH_SUM(n, i, OTHER / 8) {
                const bool seen = sees(own_position(i), from + column_of(n, i));
                differentiate(scores[n][i], slopes[n][i], seen, log_total[i / 2], mean[i / 2]);
            }
            gather(sums, slopes, 0);
        });
        write(sums, gradient, all_heads(), head);
    }

    // The gradients of the keys and the values, from all query heads that share them.
    __device__ void backward_keys() {
        if (!find_place(keys)) return;
        fetch(own_tile(0), OWN, first, heads, all_heads(), queries + head);
        fetch(own_tile(1), OWN, first, heads, all_heads(), queries + keys + head);
        Vectors d_keys = {}, d_values = {};
        const unsigned group = queries / keys, end = min(length, first + OWN + window - 1);
        for (unsigned query_head = head * group; query_head < (head + 1) * group; query_head++) {
            for (unsigned from = bidirectional ? 0 : first; from < end; from += OTHER) {
                __syncthreads();
                fetch(other_tile(0), OTHER, from, heads, all_heads(), query_head);
                fetch(other_tile(1), OTHER, from, upstream, queries, query_head);
                __syncthreads();
                Scores scores, slopes;
                products(scores, 0);
                products(slopes, 1);
                EACH_SUM(n, i, OTHER / 8) {
                    const unsigned query = from + column_of(n, i);
                    const size_t own = statistic(min(query, length - 1), query_head);
                    differentiate(scores[n][i], slopes[n][i], sees(query, own_position(i)), log_totals[own], means[own]);
                }
                gather(d_values, scores, 1);
                gather(d_keys, slopes, 0);
            }
        }
        write(d_keys, gradient, all_heads(), queries + head);
        write(d_values, gradient, all_heads(), queries + keys + head);
    }
};

#define ATTENTION_KERNEL(PASS, NAME, T, SIZE)                                                      \
    KERNEL attention_##PASS##_##NAME##_##SIZE(ATTENTION_PARAMETERS) {                              \
        Attention<T, SIZE>{(const T *)heads, (const T *)upstream, bounds, mixed, log_totals, means, \
                           gradient, queries, keys, size, tiles, window, bidirectional, scale, cap} \
            .PASS();                                                                               \
    }
#define EACH_PASS(DO, ...) DO(forward, __VA_ARGS__) DO(backward_queries, __VA_ARGS__) DO(backward_keys, __VA_ARGS__)
#define EACH_ATTENTION(DO, NAME, T) \
    EACH_PASS(DO, NAME, T, 32) EACH_PASS(DO, NAME, T, 64) EACH_PASS(DO, NAME, T, 128) EACH_PASS(DO, NAME, T, 256)

EACH_ATTENTION(ATTENTION_KERNEL, f32, float)
#ifdef HAS_BF16
EACH_ATTENTION(ATTENTION_KERNEL, bf16, bf16)
#endif
