//! A call of one of the kernels in `cuda/kernels.cu`.

use candle_core::{DType, Result, Tensor, bail};

/// A kernel's arguments are `inputs`, `outputs`, `sizes` and `numbers`, in that order.
#[cfg_attr(not(any(feature = "cuda", feature = "emulated-cuda")), expect(dead_code))]
pub(crate) struct Launch<'a> {
    pub name: &'static str,
    pub blocks: usize,
    pub inputs: &'a [&'a Tensor],
    /// Contiguous, and shared with nothing.
    pub outputs: &'a [&'a Tensor],
    pub sizes: &'a [usize],
    pub numbers: &'a [f64],
}

/// Whether our kernels can work on `tensor`. If not, candle operations stand in.
pub(crate) fn can_launch(tensor: &Tensor) -> bool {
    let emulated = cfg!(feature = "emulated-cuda") && tensor.device().is_cpu();
    tensor.dtype() == DType::F32 && (tensor.device().is_cuda() || emulated)
}

impl Launch<'_> {
    /// # Safety
    /// The arguments must be those of the kernel, with as many entries as it reads and writes.
    pub unsafe fn run(&self) -> Result<()> {
        #[cfg(feature = "cuda")]
        if let candle_core::Device::Cuda(device) = self.outputs[0].device() {
            // SAFETY: the caller vouches for the arguments.
            return unsafe { super::cuda::launch(self, device) };
        }
        #[cfg(feature = "emulated-cuda")]
        if self.outputs[0].device().is_cpu() {
            // SAFETY: the caller vouches for the arguments.
            return unsafe { super::emulated::launch(self) };
        }
        bail!("the kernel {} needs a build with the feature cuda", self.name)
    }

    /// The tensors, all contiguous, and the other arguments in the types that kernels take.
    #[cfg(any(feature = "cuda", feature = "emulated-cuda"))]
    pub(super) fn arguments(&self) -> Result<(Vec<Tensor>, Vec<u32>, Vec<f32>)> {
        if !self.outputs.iter().all(|output| output.is_contiguous()) {
            bail!("the kernel {} cannot write a strided tensor", self.name);
        }
        let tensors = self.inputs.iter().chain(self.outputs).map(|tensor| tensor.contiguous());
        let sizes = self.sizes.iter().map(|&size| Ok(u32::try_from(size)?));
        let numbers = self.numbers.iter().map(|&number| number as f32).collect();
        Ok((tensors.collect::<Result<_>>()?, sizes.collect::<Result<_>>()?, numbers))
    }
}
