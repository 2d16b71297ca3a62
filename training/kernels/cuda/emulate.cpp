// Runs kernels.cu on the CPU, for tests. Each thread of a block is a fiber that runs up to its next
// barrier. Odd blocks run their fibers backward, so that a missing barrier changes the result.

#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include <utility>

namespace {
constexpr unsigned THREADS = 32;

struct Index {
    unsigned x;
};
thread_local Index threadIdx, blockIdx;
constexpr Index blockDim{THREADS};

thread_local ucontext_t scheduler, fibers[THREADS];
thread_local void (*kernel)(void **);
thread_local void **arguments;
thread_local unsigned finished;

void __syncthreads() { swapcontext(&fibers[threadIdx.x], &scheduler); }
} // namespace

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

void run_fiber() {
    kernel(arguments);
    finished += 1;
}
} // namespace

// False if no kernel has this name and number of arguments, or its threads miss each other.
extern "C" bool emulate(const char *name, unsigned blocks, void **addresses, size_t given) {
    kernel = nullptr;
    arguments = addresses;
#define OFFER(function) \
    if (strcmp(name, #function) == 0 && given == count(function)) kernel = unpack<function>
    OFFER(norm_forward);
    OFFER(norm_backward);
    OFFER(cross_entropy);
    OFFER(adamw);
    constexpr size_t STACK_BYTES = 1 << 16;
    char *stacks = static_cast<char *>(malloc(THREADS * STACK_BYTES));
    bool fine = kernel != nullptr && stacks != nullptr;
    for (blockIdx.x = 0; fine && blockIdx.x < blocks; blockIdx.x++) {
        for (unsigned thread = 0; thread < THREADS; thread++) {
            getcontext(&fibers[thread]);
            fibers[thread].uc_stack.ss_sp = stacks + thread * STACK_BYTES;
            fibers[thread].uc_stack.ss_size = STACK_BYTES;
            fibers[thread].uc_link = &scheduler;
            makecontext(&fibers[thread], run_fiber, 0);
        }
        for (finished = 0; finished == 0;) {
            for (unsigned turn = 0; turn < THREADS; turn++) {
                threadIdx.x = blockIdx.x % 2 ? THREADS - 1 - turn : turn;
                swapcontext(&scheduler, &fibers[threadIdx.x]);
            }
        }
        fine = finished == THREADS;
    }
    free(stacks);
    return fine;
}
