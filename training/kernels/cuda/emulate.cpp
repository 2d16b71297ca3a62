// Runs kernels.cu on the CPU, for tests. Each thread of a block is a fiber that runs up to its next
// barrier, and each warp runs on alone up to the block's next barrier. Odd blocks take warps and threads
// in reverse, so that a missing barrier changes the result. Shared memory starts as NaN.

// Checked jumps refuse to change stacks.
#undef _FORTIFY_SOURCE
#include <math.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include <utility>

namespace {
constexpr unsigned MOST_THREADS = 256, SHARED_BYTES = 64 << 10, STACK_BYTES = 1 << 16;

struct Index {
    unsigned x;
};
struct alignas(16) uint4 {
    unsigned x, y, z, w;
};
thread_local Index threadIdx, blockIdx, blockDim, gridDim;
thread_local uint4 shared_memory[2 * SHARED_BYTES / sizeof(uint4)];

enum Stop { WARP_BARRIER = 1, BLOCK_BARRIER, END, MISMATCH };

struct Fiber {
    jmp_buf place;
    Stop stop;
    // What it shows to its warp. Two slots take turns, so that one barrier serves an exchange.
    unsigned exchanges, shown[2][6];
};
thread_local Fiber *fibers;
thread_local jmp_buf scheduler;
thread_local void (*kernel)(void **);
thread_local void **arguments;

__attribute__((noinline)) void pause(Stop stop) {
    fibers[threadIdx.x].stop = stop;
    if (!_setjmp(fibers[threadIdx.x].place)) _longjmp(scheduler, 1);
}

__attribute__((noinline)) Stop resume(unsigned thread) {
    threadIdx.x = thread;
    if (!_setjmp(scheduler)) _longjmp(fibers[thread].place, 1);
    return fibers[thread].stop;
}

void __syncthreads() { pause(BLOCK_BARRIER); }
void __syncwarp() { pause(WARP_BARRIER); }

// Shows `own` to the warp, and returns a function from a lane to what that has shown.
template <typename T> auto exchange(const T &own) {
    const unsigned slot = fibers[threadIdx.x].exchanges++ % 2;
    memcpy(fibers[threadIdx.x].shown[slot], &own, sizeof(T));
    __syncwarp();
    return [slot, warp = fibers + threadIdx.x / 32 * 32](unsigned lane) { return *(const T *)warp[lane].shown[slot]; };
}

template <typename T> T __shfl_xor_sync(unsigned, T own, unsigned distance) {
    return exchange(own)(threadIdx.x % 32 ^ distance);
}

template <typename To, typename From> To same_bits(From value) { return *(To *)&value; }
constexpr auto __float_as_uint = same_bits<unsigned, float>;
constexpr auto __uint_as_float = same_bits<float, unsigned>;
constexpr auto __double_as_longlong = same_bits<long long, double>;
unsigned min(unsigned a, unsigned b) { return a < b ? a : b; }

// `mma.sync.aligned.m16n8k16.row.col.f32.bf16.bf16.f32`, with the fragments that the PTX manual gives it.
void mma(float (&sums)[4], const unsigned (&a)[4], const unsigned (&b)[2]) {
    struct Fragments {
        unsigned short a[8], b[4];
    } own;
    memcpy(own.a, a, sizeof a);
    memcpy(own.b, b, sizeof b);
    const auto shown = exchange(own);
    for (unsigned i = 0; i < 4; i++) {
        const unsigned row = threadIdx.x % 32 / 4 + i / 2 * 8, column = threadIdx.x % 4 * 2 + i % 2;
        for (unsigned k = 0; k < 16; k++) {
            const unsigned left = shown(row % 8 * 4 + k % 8 / 2).a[k / 8 * 4 + row / 8 * 2 + k % 2];
            const unsigned right = shown(column * 4 + k % 8 / 2).b[k / 8 * 2 + k % 2];
            sums[i] += __uint_as_float(left << 16) * __uint_as_float(right << 16);
        }
    }
}
} // namespace

#define EMULATED
#define __global__
#define __device__
#define __shared__ static thread_local
#include "kernels.cu"

namespace {
// As in CUDA's own launch, each argument is given by its address.
template <typename... Types, size_t... INDICES>
void call(void (*function)(Types...), void **addresses, std::index_sequence<INDICES...>) {
    function(*static_cast<Types *>(addresses[INDICES])...);
}

template <typename... Types> constexpr size_t count(void (*)(Types...)) { return sizeof...(Types); }

template <auto FUNCTION> void unpack(void **addresses) {
    call(FUNCTION, addresses, std::make_index_sequence<count(FUNCTION)>());
}

struct Offer {
    const char *name;
    void (*run)(void **);
    size_t arguments;
};
#define OFFER(function) {#function, unpack<function>, count(function)},
#define OFFER_ATTENTION(PASS, NAME, T, SIZE) OFFER(attention_##PASS##_##NAME##_##SIZE)
constexpr Offer OFFERS[] = {
    OFFER(norm_forward) OFFER(norm_backward) OFFER(activate_forward) OFFER(activate_backward)
    OFFER(epilogue) OFFER(dropout) OFFER(sum_lines) OFFER(token_losses) OFFER(loss_and_slopes)
    OFFER(top_k) OFFER(combine) OFFER(dot) OFFER(adamw) OFFER(split_heads)
    EACH_ATTENTION(OFFER_ATTENTION, f32, float) EACH_ATTENTION(OFFER_ATTENTION, bf16, bf16)
};

const Offer *find(const char *name) {
    for (const Offer &offer : OFFERS) {
        if (strcmp(offer.name, name) == 0) return &offer;
    }
    return nullptr;
}

void run_fiber() {
    for (pause(END);; pause(END)) kernel(arguments);
}

__attribute__((noinline)) void start_fiber(unsigned thread, char *stack) {
    ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = stack;
    context.uc_stack.ss_size = STACK_BYTES;
    makecontext(&context, run_fiber, 0);
    threadIdx.x = thread;
    if (!_setjmp(scheduler)) setcontext(&context);
}

// Runs `parts` parts in this block's order, and returns where they stop, if they agree on that.
template <typename Run> Stop in_turn(unsigned parts, Run run) {
    Stop stop = END;
    for (unsigned turn = 0; turn < parts; turn++) {
        const Stop own = run(blockIdx.x % 2 ? parts - 1 - turn : turn);
        stop = turn == 0 || own == stop ? own : MISMATCH;
    }
    return stop;
}

Stop run_warp(unsigned warp) {
    Stop stop = WARP_BARRIER;
    while (stop == WARP_BARRIER) stop = in_turn(32, [=](unsigned lane) { return resume(warp * 32 + lane); });
    return stop;
}
} // namespace

// False if no kernel has this name and number of arguments, if its threads miss each other at a
// barrier, or if it writes past its shared memory.
extern "C" bool emulate(const char *name, unsigned blocks, unsigned threads, unsigned shared_bytes,
                        void **addresses, size_t given) {
    const Offer *offer = find(name);
    if (!offer || offer->arguments != given || threads > MOST_THREADS || shared_bytes > SHARED_BYTES) return false;
    kernel = offer->run;
    arguments = addresses;
    gridDim.x = blocks;
    blockDim.x = threads;
    fibers = (Fiber *)calloc(threads, sizeof(Fiber));
    char *stacks = (char *)malloc(threads * STACK_BYTES);
    for (unsigned thread = 0; thread < threads; thread++) start_fiber(thread, stacks + thread * STACK_BYTES);
    memset(shared_memory, 0xff, sizeof shared_memory);
    Stop stop = END;
    for (blockIdx.x = 0; stop == END && blockIdx.x < blocks; blockIdx.x++) {
        memset(shared_memory, 0xff, shared_bytes);
        do stop = in_turn(threads / 32, run_warp);
        while (stop == BLOCK_BARRIER);
    }
    free(stacks);
    free(fibers);
    for (size_t at = shared_bytes; at < sizeof shared_memory; at++) {
        if (((unsigned char *)shared_memory)[at] != 0xff) return false;
    }
    return stop == END;
}
