//! What the device form of the operations is built from.
//!
//! That form is candle operations, and our own CUDA kernels where the tensors are on a GPU. It never
//! reads a tensor, so the host can run ahead of the device until [`to_host`].

pub(crate) mod autocast;
#[cfg(feature = "cuda")]
mod cuda;
#[cfg(feature = "emulated-cuda")]
mod emulated;
pub(crate) mod launch;

use std::cell::Cell;

use candle_core::{DType, Result, Tensor};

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

/// The entries of all `tensors`, end to end. This waits for the device, so a step calls it once.
pub fn to_host(tensors: &[&Tensor]) -> Result<Vec<f64>> {
    READS.set(READS.get() + 1);
    let flat = tensors.iter().map(|tensor| tensor.flatten_all()?.to_dtype(DType::F64));
    Tensor::cat(&flat.collect::<Result<Vec<_>>>()?, 0)?.to_vec1()
}
