#!/usr/bin/env bash
# Compiles the `cuda` feature, with candle's kernels and ours, on a machine with no GPU and no CUDA, and
# runs it against mock_driver.cpp. nvcc comes from PyPI, and MPI must be installed.
set -euo pipefail
cd "$(dirname "$0")/../../.."

venv="${XDG_CACHE_HOME:-$HOME/.cache}/tokensift-ci/cuda"
"$venv/bin/python" -m pip --version >/dev/null 2>&1 || python3 -m venv --clear "$venv"
"$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
    'cuda-toolkit[nvcc,cccl,cudart,cublas,curand,nvrtc,crt,nvvm]==13.0.*'
CUDA_ROOT="$(echo "$venv"/lib/python*/site-packages/nvidia/cu13)"
export CUDA_ROOT CUDA_PATH="$CUDA_ROOT" PATH="$CUDA_ROOT/bin:$PATH" CUDA_COMPUTE_CAP=80

# With `mpi` too, this takes in NCCL. Neither feature has code that the other would hide.
cargo clippy --release --workspace --all-targets --locked --features cuda,mpi -- -D warnings
# The build stops at PTX, which the driver finishes. This takes our kernels on to machine code.
for architecture in sm_75 sm_80; do
    nvcc --cubin -std=c++17 -arch=$architecture -Werror all-warnings training/kernels/cuda/kernels.cu -o /dev/null
done

mock="$venv/mock"
mkdir -p "$mock"
c++ -std=c++17 -O1 -fPIC -fno-strict-aliasing -shared -Wl,-soname,libcuda.so \
    training/kernels/cuda/mock_driver.cpp -o "$mock/libcuda.so"
for library in cublas cublasLt cudart curand nvrtc; do
    ln -sf libcuda.so "$mock/lib$library.so"
done
LIBRARY_PATH="$mock" LD_LIBRARY_PATH="$mock" MOCK_DRIVER_LOG="$mock/log" \
    cargo test --release --workspace --locked --features cuda --test driver -- --ignored --nocapture --test-threads 1
