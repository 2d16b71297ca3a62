// The loss of each token, and the choice of the tokens that bear one.
#pragma once

#include "common.cuh"

// A softmax over one line, from one pass over its logits.
struct Softmax {
    Floats logits;
    float cap, top = -INFINITY, total = 0.0f, log_total;

    __device__ Softmax(Floats logits, unsigned size, float cap) : logits(logits), cap(cap) {
        EACH(i, size) {
            const float x = softcapped(logits[i], cap);
            if (x > top) {
                total *= expf(top - x);
                top = x;
            }
            total += expf(x - top);
        }
        const float own = top;
        top = fold_block<MAXIMUM>(own);
        total = fold_block<SUM>(total * expf(own - top));
        log_total = logf(total);
    }

    __device__ float shifted(unsigned i) const { return softcapped(logits[i], cap) - top; }
    __device__ float log_chance(unsigned i) const { return shifted(i) - log_total; }
    // In f64, since finite differences of it are taken.
    __device__ double loss(unsigned target) const { return log((double)total) - shifted(target); }
};

KERNEL token_losses(Floats logits, const unsigned *targets, double *losses, unsigned vocabulary,
                    float cap) {
    const Softmax own(logits.from((size_t)blockIdx.x * vocabulary), vocabulary, cap);
    if (threadIdx.x == 0) losses[blockIdx.x] = own.loss(targets[blockIdx.x]);
}

// Each line's weighted cross-entropy, plus its weighted divergence from any `teacher` over the ids
// that both have. The gradient of that takes the place of the logits.
KERNEL loss_and_slopes(const unsigned *targets, const float *weights, Floats teacher,
                       const float *teacher_weights, Floats logits, double *losses,
                       unsigned vocabulary, unsigned teacher_vocabulary, unsigned student_first) {
    logits = logits.from((size_t)blockIdx.x * vocabulary);
    const unsigned target = targets[blockIdx.x];
    const float weight = weights[blockIdx.x];
    const Softmax own(logits, vocabulary, 0.0f);
    const unsigned shared = teacher.data ? min(vocabulary, teacher_vocabulary) : 0;
    Softmax p = own, q = own;
    float divergence = 0.0f, pull = 0.0f;
    if (shared) {
        if (shared < vocabulary) p = Softmax(logits, shared, 0.0f);
        q = Softmax(teacher.from((size_t)blockIdx.x * teacher_vocabulary), shared, 0.0f);
        EACH(i, shared) {
            const float log_p = p.log_chance(i), log_q = q.log_chance(i);
            divergence += student_first ? expf(log_p) * (log_p - log_q) : expf(log_q) * (log_q - log_p);
        }
        divergence = fold_block<SUM>(divergence);
        pull = teacher_weights[blockIdx.x];
    }
    if (threadIdx.x == 0) losses[blockIdx.x] = weight * own.loss(target) + pull * divergence;
    __syncthreads(); // Only now may the target's logit be overwritten.
    EACH(i, vocabulary) {
        float slope = weight * (expf(own.log_chance(i)) - (i == target ? 1.0f : 0.0f));
        if (i < shared) {
            const float log_p = p.log_chance(i), log_q = q.log_chance(i);
            slope += pull * (student_first ? expf(log_p) * (log_p - log_q - divergence) : expf(log_p) - expf(log_q));
        }
        logits.set(i, slope);
    }
}

using Key = unsigned long long;

// Keys are in the order of their scores.
__device__ inline Key key_of(double score) {
    const Key bits = __double_as_longlong(score + 0.0);
    return bits >> 63 ? ~bits : bits | 1ull << 63;
}

// A block works on one group, `places[bounds[g]..bounds[g + 1]]`, and marks its `counts[g]` highest
// scores. It finds their threshold bit by bit, and then how far into the group a tie is still kept.
KERNEL top_k(const double *scores, const unsigned *bounds, const unsigned *places,
             const unsigned *counts, float *kept) {
    places += bounds[blockIdx.x];
    const unsigned size = bounds[blockIdx.x + 1] - bounds[blockIdx.x];
    const auto passes = [&](unsigned i, Key threshold, unsigned ties) {
        const Key key = key_of(scores[places[i]]);
        return key > threshold || (key == threshold && i < ties);
    };
    const auto count = [&](Key threshold, unsigned ties) {
        unsigned own = 0;
        EACH(i, size) own += passes(i, threshold, ties);
        return fold_block<SUM>(own);
    };
    Key threshold = 0;
    for (Key bit = 1ull << 63; bit; bit >>= 1) {
        if (count(threshold | bit, size) >= counts[blockIdx.x]) threshold |= bit;
    }
    unsigned ties = 0;
    for (unsigned bit = 1u << 31; bit; bit >>= 1) {
        if ((ties | bit) <= size && count(threshold, ties | bit) <= counts[blockIdx.x]) ties |= bit;
    }
    EACH(i, size) if (passes(i, threshold, ties)) kept[places[i]] = 1.0f;
}
