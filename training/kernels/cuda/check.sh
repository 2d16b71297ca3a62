#!/usr/bin/env bash
# Compiles the `cuda` feature, with candle's kernels and ours, on a machine with no GPU and no CUDA.
# nvcc comes from PyPI, and MPI must be installed. Nothing is linked or run: that takes NVIDIA's driver.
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
for architecture in sm_80 sm_90; do
    nvcc --cubin -arch=$architecture -Werror all-warnings training/kernels/cuda/kernels.cu -o /dev/null
done
echo "The cuda feature compiles."
