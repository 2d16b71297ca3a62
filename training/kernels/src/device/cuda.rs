//! Launches our kernels on candle's stream.

use candle_core::cuda_backend::WrapErr;
use candle_core::cuda_backend::cudarc::driver::{CudaView, LaunchConfig, PushKernelArg};
use candle_core::{CudaDevice, DType, Result, Storage, Tensor, bail};

use super::launch::Launch;

const PTX: &str = include_str!(concat!(env!("OUT_DIR"), "/kernels.ptx"));
/// `MOST_THREADS` in `kernels.cu`.
const THREADS: u32 = 256;

enum View<'a> {
    Floats(CudaView<'a, f32>),
    Ids(CudaView<'a, u32>),
}

/// # Safety
/// As for [`Launch::run`].
pub(super) unsafe fn launch(call: &Launch, device: &CudaDevice) -> Result<()> {
    let (tensors, sizes, numbers) = call.arguments()?;
    let guards: Vec<_> = tensors.iter().map(Tensor::storage_and_layout).collect();
    let mut views = Vec::new();
    for ((storage, layout), tensor) in guards.iter().zip(&tensors) {
        let Storage::Cuda(storage) = &**storage else {
            bail!("the kernel {} was given a tensor that is not on the GPU", call.name);
        };
        views.push(match tensor.dtype() {
            DType::U32 => View::Ids(storage.as_cuda_slice()?.slice(layout.start_offset()..)),
            _ => View::Floats(storage.as_cuda_slice()?.slice(layout.start_offset()..)),
        });
    }
    let function = device.get_or_load_custom_func(call.name, "tokensift", PTX)?;
    let mut builder = function.builder();
    for view in &views {
        match view {
            View::Floats(view) => builder.arg(view),
            View::Ids(view) => builder.arg(view),
        };
    }
    for size in &sizes {
        builder.arg(size);
    }
    for number in &numbers {
        builder.arg(number);
    }
    let grid_dim = (u32::try_from(call.blocks)?, 1, 1);
    let config = LaunchConfig { grid_dim, block_dim: (THREADS, 1, 1), shared_mem_bytes: 0 };
    // SAFETY: the caller vouches for the arguments, and one stream orders all work on them.
    unsafe { builder.launch(config) }.w().map(drop)
}
