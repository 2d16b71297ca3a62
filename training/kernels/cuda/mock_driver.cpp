// Stands in for NVIDIA's driver, cuBLAS and cuRAND, so that a build with the feature `cuda` runs without
// a GPU. It has two GPUs, or only the first if CUDA_VISIBLE_DEVICES is set.
//
// GPU 0 computes nothing, and appends a line for each call to the file that MOCK_DRIVER_LOG names.
// GPU 1 runs our kernels in the emulator, and products by their definition. candle's kernels do nothing.

#include <stdio.h>

#include "emulate.cpp"

namespace {
// The values of NVIDIA's headers, whose declarations would clash with the emulator's.
constexpr int INVALID_VALUE = 1, INVALID_DEVICE = 101, LAUNCH_FAILED = 719;
constexpr int CAPABILITY_MAJOR = 75, MEMORY_POOLS_SUPPORTED = 115, CUDA_R_16BF = 14;

// The number of the GPU, plus one.
thread_local size_t context;
bool computes() { return context == 2; }
int gpus() { return getenv("CUDA_VISIBLE_DEVICES") ? 1 : 2; }

template <typename... Values> int note(const char *format, Values... values) {
    static FILE *file = getenv("MOCK_DRIVER_LOG") ? fopen(getenv("MOCK_DRIVER_LOG"), "a") : nullptr;
    if (file && !computes()) fprintf(file, format, values...), fflush(file);
    return 0;
}

template <typename T, typename Value> int give(T *to, Value value) { return *to = (T)value, 0; }

int copy(const char *kind, void *to, const void *from, size_t bytes) {
    if (computes()) memcpy(to, from, bytes);
    return note("%s %zu\n", kind, bytes);
}

struct Function {
    char name[64];
    bool is_ours;
    int most_shared_bytes;
};
} // namespace

#define DOES_NOTHING(name) int name() { return 0; }
// Linked, but never to be called.
#define REFUSES(name) int name() { return INVALID_VALUE; }

extern "C" {
DOES_NOTHING(cuInit)
DOES_NOTHING(cuDevicePrimaryCtxRelease_v2)
DOES_NOTHING(cuModuleUnload)
DOES_NOTHING(cuStreamDestroy_v2)
DOES_NOTHING(cuStreamIsCapturing)
DOES_NOTHING(cuStreamWaitEvent)
DOES_NOTHING(cuEventDestroy_v2)
DOES_NOTHING(cuEventRecord)
DOES_NOTHING(cuEventSynchronize)
DOES_NOTHING(cuDeviceGetMemPool)
DOES_NOTHING(cuMemPoolSetAttribute)
DOES_NOTHING(cuCtxSynchronize)
DOES_NOTHING(cuStreamSynchronize)
DOES_NOTHING(cublasCreate_v2)
DOES_NOTHING(cublasDestroy_v2)
DOES_NOTHING(cublasSetStream_v2)
DOES_NOTHING(curandCreateGenerator)
DOES_NOTHING(curandDestroyGenerator)
DOES_NOTHING(curandSetStream)
DOES_NOTHING(curandSetPseudoRandomGeneratorSeed)
DOES_NOTHING(curandGenerateNormal)
DOES_NOTHING(curandGenerateNormalDouble)
DOES_NOTHING(curandGenerateUniform)
DOES_NOTHING(curandGenerateUniformDouble)
// candle's quantized kernels register themselves as the program starts.
DOES_NOTHING(__cudaRegisterFatBinary)
DOES_NOTHING(__cudaRegisterFatBinaryEnd)
DOES_NOTHING(__cudaRegisterFunction)
DOES_NOTHING(__cudaRegisterVar)
DOES_NOTHING(__cudaUnregisterFatBinary)

REFUSES(__cudaGetKernel)
REFUSES(__cudaLaunchKernel_ptsz)
REFUSES(__cudaPopCallConfiguration)
REFUSES(__cudaPushCallConfiguration)
REFUSES(cudaFuncSetAttribute)
REFUSES(cudaGetDevice)
REFUSES(cuCtxDestroy_v2)
REFUSES(cuMemAlloc_v2)
REFUSES(cuMemFree_v2)
REFUSES(cuMemcpyPeerAsync)
REFUSES(cuModuleLoad)

int cuGetErrorName(int, const char **name) { return give(name, "a mock error"); }
int cuGetErrorString(int, const char **text) { return give(text, "a mock error"); }
int cuDeviceGetCount(int *count) { return give(count, gpus()); }
int cuDeviceGet(int *device, int index) { return index < gpus() ? give(device, index) : INVALID_DEVICE; }
int cuDeviceGetName(char *name, int room, int device) { return snprintf(name, room, "mock GPU %d", device), 0; }
int cuDeviceTotalMem_v2(size_t *bytes, int) { return give(bytes, 80e9); }
int cuDeviceGetAttribute(int *value, int which, int) {
    return give(value, which == CAPABILITY_MAJOR ? 8 : which == MEMORY_POOLS_SUPPORTED);
}
int cuDevicePrimaryCtxRetain(size_t *own, int device) { return give(own, device + 1); }
int cuCtxGetCurrent(size_t *own) { return give(own, context); }
int cuCtxSetCurrent(size_t own) { return give(&context, own); }
int cuStreamCreate(size_t *stream, unsigned) { return give(stream, 7); }
int cuEventCreate(size_t *, unsigned) { return note("event %d\n", 1); }

int cuMemAllocAsync(void **address, size_t bytes, void *) {
    return give(address, computes() ? calloc(bytes + 1, 1) : (void *)256), note("allocation %zu\n", bytes);
}
int cuMemFreeAsync(void *address, void *) { return address == (void *)256 ? 0 : (free(address), 0); }
int cuMemsetD8Async(void *to, unsigned char value, size_t bytes, void *) {
    if (computes()) memset(to, value, bytes);
    return note("launch %d memset\n", 1);
}
int cuMemcpyHtoDAsync_v2(void *to, const void *from, size_t bytes, void *) { return copy("upload", to, from, bytes); }
int cuMemcpyDtoDAsync_v2(void *to, const void *from, size_t bytes, void *) { return copy("copy", to, from, bytes); }
int cuMemcpyDtoHAsync_v2(void *to, const void *from, size_t bytes, void *) {
    // Ones, so that no token seems to be masked and nothing is divided by zero.
    for (size_t at = 0; at < bytes / sizeof(double); at++) ((double *)to)[at] = 1.0;
    return copy("download", to, from, bytes);
}

int cuModuleLoadData(const char **module, const char *ptx) { return give(module, strdup(ptx)); }
int cuModuleGetFunction(Function **function, const char *ptx, const char *name) {
    // A launch follows each call at once.
    static thread_local Function own;
    char entry[96];
    snprintf(entry, sizeof entry, ".entry %s(", name);
    own = {{}, strstr(ptx, ".entry split_heads(") != nullptr, 48 << 10};
    snprintf(own.name, sizeof own.name, "%s", name);
    return strstr(ptx, entry) ? give(function, &own) : INVALID_VALUE;
}
int cuFuncSetAttribute(Function *function, int, int bytes) { return give(&function->most_shared_bytes, bytes); }

int cuLaunchKernel(const Function *function, unsigned blocks, unsigned, unsigned, unsigned threads,
                   unsigned, unsigned, unsigned shared_bytes, void *, void **arguments, void **) {
    if (blocks == 0 || (int)shared_bytes > function->most_shared_bytes) return INVALID_VALUE;
    const char *name = function->name;
    const bool runs = computes() && function->is_ours;
    if (runs && !emulate(name, blocks, threads, shared_bytes, arguments, find(name)->arguments)) return LAUNCH_FAILED;
    return note("launch %d %s\n", 1, name);
}

// C = op(A) · op(B), all in column-major order. C is m × n, and k terms are summed.
int cublasGemmEx(void *, int a_is_transposed, int b_is_transposed, int m, int n, int k, const float *alpha,
                 void *a, int a_type, int a_stride, void *b, int b_type, int b_stride, const float *beta,
                 void *c, int c_type, int c_stride, int compute_type, int algorithm) {
    const bool fits = a_stride >= (a_is_transposed ? k : m) && b_stride >= (b_is_transposed ? n : k) && c_stride >= m;
    if (!fits || a_type != b_type || *beta != 0.0f) return 7;
    const Floats left{a, a_type == CUDA_R_16BF}, right{b, b_type == CUDA_R_16BF}, out{c, c_type == CUDA_R_16BF};
    for (int at = 0; computes() && at < m * n; at++) {
        const int row = at % m, column = at / m;
        double sum = 0.0;
        for (int term = 0; term < k; term++) {
            sum += left[a_is_transposed ? term + row * a_stride : row + term * a_stride] *
                   right[b_is_transposed ? column + term * b_stride : term + column * b_stride];
        }
        out.set(row + column * c_stride, *alpha * sum);
    }
    return note("product %.0f compute %d algorithm %d\n", 2.0 * m * n * k, compute_type, algorithm);
}

int cublasGemmStridedBatchedEx() { return note("product %d of candle\n", 0); }
int cublasDgemmStridedBatched() { return note("product %d of candle\n", 0); }
}
