// What lies between the matrix products of a layer. Unless a kernel says otherwise, a block works on
// one line.
#pragma once

#include "common.cuh"

// What is taken off a line, and the factor that then gives it a mean square of 1.
struct Moments {
    float mean, scale;
};

__device__ inline Moments moments(const float *x, unsigned width, bool centred, float epsilon) {
    float sum = 0.0f, squares = 0.0f;
    if (centred) {
        EACH(i, width) sum += x[i];
        sum = fold_block<SUM>(sum);
    }
    const float mean = sum / width;
    EACH(i, width) squares += (x[i] - mean) * (x[i] - mean);
    return {mean, 1.0f / sqrtf(fold_block<SUM>(squares) / width + epsilon)};
}

// LayerNorm, or without a `bias` RMSNorm.
KERNEL norm_forward(const float *x, const float *weight, const float *bias, float *out,
                    unsigned width, float epsilon) {
    const size_t start = (size_t)blockIdx.x * width;
    const Moments line = moments(x + start, width, bias, epsilon);
    EACH(i, width) {
        const float normal = (x[start + i] - line.mean) * line.scale;
        out[start + i] = normal * weight[i] + (bias ? bias[i] : 0.0f);
    }
}

// A block works on `each` lines. Its line of `sums` gets their gradient of the weight, then of the bias.
KERNEL norm_backward(const float *x, const float *weight, const float *upstream, float *d_x,
                     float *sums, unsigned lines, unsigned each, unsigned width, unsigned centred,
                     float epsilon) {
    sums += (size_t)blockIdx.x * 2 * width;
    EACH(i, width) sums[i] = sums[width + i] = 0.0f;
    for (unsigned at = blockIdx.x * each; at < min(lines, (blockIdx.x + 1) * each); at++) {
        const size_t start = (size_t)at * width;
        const Moments line = moments(x + start, width, centred, epsilon);
        float along = 0.0f, shift = 0.0f;
        EACH(i, width) {
            const float slope = upstream[start + i] * weight[i];
            along += slope * (x[start + i] - line.mean) * line.scale;
            shift += slope;
        }
        along = fold_block<SUM>(along) / width;
        shift = centred ? fold_block<SUM>(shift) / width : 0.0f;
        EACH(i, width) {
            const float normal = (x[start + i] - line.mean) * line.scale;
            const float slope = upstream[start + i];
            d_x[start + i] = (slope * weight[i] - shift - normal * along) * line.scale;
            sums[i] += slope * normal;
            sums[width + i] += slope;
        }
    }
}

// In the order of `Activation` in activation.rs.
enum Activation { GELU, GELU_TANH, SILU, RELU };

struct Activated {
    float value, slope;
};

// Every activation is x · s(x).
__device__ inline Activated activate(unsigned activation, float x) {
    constexpr float ROOT_2_OVER_PI = 0.7978845608f, CUBIC = 0.044715f;
    float s = x > 0.0f ? 1.0f : 0.0f, slope = 0.0f;
    if (activation == GELU) {
        s = 0.5f + 0.5f * erff(x * 0.7071067812f);
        slope = 0.5f * ROOT_2_OVER_PI * expf(-0.5f * x * x);
    } else if (activation != RELU) {
        const float linear = activation == SILU ? 1.0f : 2.0f * ROOT_2_OVER_PI;
        const float cubic = activation == SILU ? 0.0f : linear * CUBIC;
        s = 1.0f / (1.0f + expf(-x * (linear + cubic * x * x)));
        slope = s * (1.0f - s) * (linear + 3.0f * cubic * x * x);
    }
    return {x * s, s + x * slope};
}

// If `gated`, a line of `x` has twice the `width`: the gate, and what that multiplies.
KERNEL activate_forward(const float *x, Floats out, unsigned width, unsigned activation,
                        unsigned gated) {
    const size_t start = (size_t)blockIdx.x * width;
    x += start << gated;
    EACH(i, width) out.set(start + i, activate(activation, x[i]).value * (gated ? x[width + i] : 1.0f));
}

KERNEL activate_backward(const float *x, Floats upstream, float *d_x, unsigned width,
                         unsigned activation, unsigned gated) {
    const size_t start = (size_t)blockIdx.x * width;
    x += start << gated;
    d_x += start << gated;
    EACH(i, width) {
        const Activated own = activate(activation, x[i]);
        const float slope = upstream[start + i];
        d_x[i] = slope * own.slope * (gated ? x[width + i] : 1.0f);
        if (gated) d_x[width + i] = slope * own.value;
    }
}

// What follows a product: back to f32, plus any bias and any residual.
KERNEL epilogue(Floats product, const float *bias, const float *residual, float *out,
                unsigned width) {
    const size_t start = (size_t)blockIdx.x * width;
    EACH(i, width) {
        const float y = product[start + i] + (bias ? bias[i] : 0.0f);
        out[start + i] = y + (residual ? residual[start + i] : 0.0f);
    }
}

__device__ inline unsigned scramble(unsigned bits) {
    bits = (bits ^ bits >> 16) * 0x85ebca6bu;
    bits = (bits ^ bits >> 13) * 0xc2b2ae35u;
    return bits ^ bits >> 16;
}

// What dropout.rs does. `rates` has the bits of each row's rate, and the two halves of its seed. The
// place of an entry is its line's key, or else `line_step` · its position + its column.
KERNEL dropout(const float *x, const unsigned *bounds, const unsigned *rates, const unsigned *keys,
               float *out, unsigned rows, unsigned width, unsigned line_step) {
    const size_t start = (size_t)blockIdx.x * width;
    const unsigned row = row_of(bounds, rows, blockIdx.x);
    const float rate = __uint_as_float(rates[3 * row]);
    const unsigned below = (unsigned)(rate * 4294967296.0f);
    EACH(i, width) {
        const unsigned place = keys ? keys[blockIdx.x] : (blockIdx.x - bounds[row]) * line_step + i;
        const unsigned draw = scramble(scramble(place + rates[3 * row + 1]) ^ rates[3 * row + 2]);
        out[start + i] = draw < below ? 0.0f : x[start + i] * (1.0f / (1.0f - rate));
    }
}

// Adds up groups of the lines of `x`. Group g is `order[bounds[g]..bounds[g + 1]]` and goes to line
// `targets[g]`. Without `bounds` a group has `each` lines; without the other two, each index stands
// for itself. A block works on 32 columns of one group, and its warps take turns at the lines.
KERNEL sum_lines(const float *x, const unsigned *bounds, const unsigned *order,
                 const unsigned *targets, float *out, unsigned lines, unsigned each, unsigned width,
                 unsigned averaged) {
    __shared__ float sums[THREADS];
    const unsigned strips = (width + 31) / 32, group = blockIdx.x / strips;
    const unsigned column = blockIdx.x % strips * 32 + threadIdx.x % 32;
    const unsigned first = bounds ? bounds[group] : group * each;
    const unsigned end = bounds ? bounds[group + 1] : min(lines, first + each);
    float sum = 0.0f;
    for (unsigned at = first + threadIdx.x / 32; at < end && column < width; at += THREADS / 32) {
        sum += x[(size_t)(order ? order[at] : at) * width + column];
    }
    sums[threadIdx.x] = sum;
    __syncthreads();
    if (threadIdx.x >= 32 || column >= width) return;
    for (unsigned other = threadIdx.x + 32; other < THREADS; other += 32) sum += sums[other];
    out[(size_t)(targets ? targets[group] : group) * width + column] = averaged ? sum / (end - first) : sum;
}
