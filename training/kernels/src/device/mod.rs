//! What the device form of the operations is built from.
//!
//! That form is cuBLAS and our own CUDA kernels. It reads a tensor only through [`to_host`], so until
//! then the host runs ahead of the device.

#[cfg(feature = "cuda")]
mod cuda;
#[cfg(feature = "emulated-cuda")]
mod emulated;
mod gpu;
pub(crate) mod launch;
pub(crate) mod matrices;

use std::cell::Cell;

use candle_core::{DType, Result, Tensor};

pub use self::gpu::Gpu;

thread_local! {
    static SIMULATED: Cell<bool> =
        Cell::new(std::env::var("TOKENSIFT_KERNELS").is_ok_and(|form| form == "device"));
    static READS: Cell<usize> = const { Cell::new(0) };
}

pub(crate) fn is_simulated() -> bool {
    SIMULATED.get()
}

/// Runs `body` with the CPU taking the device form, as `TOKENSIFT_KERNELS=device` has a whole
/// process do. Also returns how often it called [`to_host`].
pub fn simulate_device<R>(body: impl FnOnce() -> R) -> (R, usize) {
    let (outer, reads) = (SIMULATED.replace(true), READS.get());
    let result = body();
    SIMULATED.set(outer);
    (result, READS.get() - reads)
}

/// The entries of all `tensors`, end to end. This waits for the device, so a step calls it rarely.
pub fn to_host(tensors: &[&Tensor]) -> Result<Vec<f64>> {
    READS.set(READS.get() + 1);
    let flat = tensors.iter().map(|tensor| tensor.flatten_all()?.to_dtype(DType::F64));
    Tensor::cat(&flat.collect::<Result<Vec<_>>>()?, 0)?.to_vec1()
}
