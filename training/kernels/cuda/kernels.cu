// Our CUDA kernels. All tensors are contiguous. Nothing is atomic, and every sum has a fixed order,
// so results repeat. emulate.cpp runs these same files on the CPU.

#include "attention.cuh"
#include "layers.cuh"
#include "loss.cuh"
#include "vectors.cuh"
