// The fused norm, cross-entropy and AdamW. All tensors are contiguous, and f32 but for token ids.
//
// A block works on one line, with a power of two of at most MOST_THREADS threads. Sums go through
// shared memory in a fixed order, so results repeat. emulate.cpp runs this same file on the CPU.

#define MOST_THREADS 256
#define EACH(index, size) for (unsigned index = threadIdx.x; index < (size); index += blockDim.x)

// The sum, or the maximum, of one value from each thread of the block. Every thread gets it.
template <bool MAXIMUM> __device__ float reduce(float own) {
    __shared__ float values[MOST_THREADS];
    values[threadIdx.x] = own;
    __syncthreads();
    for (unsigned half = blockDim.x / 2; half > 0; half /= 2) {
        if (threadIdx.x < half) {
            const float a = values[threadIdx.x], b = values[threadIdx.x + half];
            values[threadIdx.x] = MAXIMUM ? fmaxf(a, b) : a + b;
        }
        __syncthreads();
    }
    const float result = values[0];
    __syncthreads(); // The next call overwrites it.
    return result;
}

// What is taken off a line, and the factor that then gives it a mean square of 1.
struct Moments {
    float mean, scale;
};

__device__ Moments moments(const float *x, unsigned width, unsigned centred, float epsilon) {
    float sum = 0.0f, squares = 0.0f;
    if (centred) {
        EACH(i, width) sum += x[i];
        sum = reduce<false>(sum);
    }
    const float mean = sum / width;
    EACH(i, width) squares += (x[i] - mean) * (x[i] - mean);
    return {mean, 1.0f / sqrtf(reduce<false>(squares) / width + epsilon)};
}

// `bias` is read only if `centred`.
extern "C" __global__ void norm_forward(const float *x, const float *weight, const float *bias,
                                        float *out, unsigned width, unsigned centred,
                                        float epsilon) {
    const size_t start = (size_t)blockIdx.x * width;
    const Moments line = moments(x + start, width, centred, epsilon);
    EACH(i, width) {
        const float normal = (x[start + i] - line.mean) * line.scale;
        out[start + i] = normal * weight[i] + (centred ? bias[i] : 0.0f);
    }
}

// The columns of `d_weight` remain to be summed.
extern "C" __global__ void norm_backward(const float *x, const float *weight,
                                         const float *upstream, float *d_x, float *d_weight,
                                         unsigned width, unsigned centred, float epsilon) {
    const size_t start = (size_t)blockIdx.x * width;
    const Moments line = moments(x + start, width, centred, epsilon);
    float along = 0.0f, shift = 0.0f;
    EACH(i, width) {
        const float slope = upstream[start + i] * weight[i];
        along += slope * (x[start + i] - line.mean) * line.scale;
        shift += slope;
    }
    along = reduce<false>(along) / width;
    shift = centred ? reduce<false>(shift) / width : 0.0f;
    EACH(i, width) {
        const float normal = (x[start + i] - line.mean) * line.scale;
        d_x[start + i] = (upstream[start + i] * weight[i] - shift - normal * along) * line.scale;
        d_weight[start + i] = upstream[start + i] * normal;
    }
}

// Each line's loss. If `learning`, also the gradient of that loss times the line's weight;
// otherwise `weights` and `slopes` are not touched.
extern "C" __global__ void cross_entropy(const float *logits, const unsigned *targets,
                                         const float *weights, float *losses, float *slopes,
                                         unsigned vocabulary, unsigned learning) {
    const size_t start = (size_t)blockIdx.x * vocabulary;
    const unsigned target = targets[blockIdx.x];
    float top = -INFINITY, total = 0.0f;
    EACH(i, vocabulary) top = fmaxf(top, logits[start + i]);
    top = reduce<true>(top);
    EACH(i, vocabulary) total += expf(logits[start + i] - top);
    total = reduce<false>(total);
    if (threadIdx.x == 0) {
        losses[blockIdx.x] = top - logits[start + target] + logf(total);
    }
    if (learning) {
        EACH(i, vocabulary) {
            const float chance = expf(logits[start + i] - top) / total;
            slopes[start + i] = (chance - (i == target ? 1.0f : 0.0f)) * weights[blockIdx.x];
        }
    }
}

// Here a block works on `stretch` entries. The gradient's scale lies on the device, so that clipping
// waits for nothing. The moments change in place.
extern "C" __global__ void adamw(const float *weight, const float *gradient, const float *scale,
                                 float *first, float *second, float *out, unsigned size,
                                 unsigned stretch, float gain1, float gain2, float epsilon,
                                 float shrink, float stride, float unbias) {
    EACH(offset, stretch) {
        const size_t i = (size_t)blockIdx.x * stretch + offset;
        if (i < size) {
            const float slope = gradient[i] * *scale;
            first[i] += (slope - first[i]) * gain1;
            second[i] += (slope * slope - second[i]) * gain2;
            out[i] = weight[i] * shrink - first[i] * stride / (sqrtf(second[i] * unbias) + epsilon);
        }
    }
}
