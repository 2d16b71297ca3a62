// Whole tensors as vectors. Scalars that a step computes lie on the device, so nothing waits for them.
#pragma once

#include "common.cuh"

// Deals the indices below `size` out to the threads of all blocks.
#define EACH_OF_GRID(index, size) \
    for (size_t index = (size_t)blockIdx.x * THREADS + threadIdx.x; index < (size); index += (size_t)gridDim.x * THREADS)

// a·x + b·y, or with a `factor` that times x.
KERNEL combine(const float *x, const float *y, const double *factor, float *out, unsigned size,
               float a, float b) {
    const float times = factor ? (float)*factor : a;
    EACH_OF_GRID(i, size) out[i] = times * x[i] + (y ? b * y[i] : 0.0f);
}

// Each block's part of x·y.
KERNEL dot(const float *x, const float *y, double *parts, unsigned size) {
    double sum = 0.0;
    EACH_OF_GRID(i, size) sum += x[i] * y[i];
    sum = fold_block<SUM>(sum);
    if (threadIdx.x == 0) parts[blockIdx.x] = sum;
}

// The moments change in place.
KERNEL adamw(const float *weight, const float *gradient, const double *scale, float *first,
             float *second, float *out, unsigned size, float gain1, float gain2, float epsilon,
             float shrink, float stride, float unbias) {
    const float factor = *scale;
    EACH_OF_GRID(i, size) {
        const float slope = gradient[i] * factor;
        const float mean = first[i] + (slope - first[i]) * gain1;
        const float square = second[i] + (slope * slope - second[i]) * gain2;
        out[i] = weight[i] * shrink - mean * stride / (sqrtf(square * unbias) + epsilon);
        first[i] = mean;
        second[i] = square;
    }
}
