//! Opens a GPU, and says what it is.

use candle_core::{Device, Result};

/// What a GPU is.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Gpu {
    /// As the driver gives it.
    pub name: String,
    /// The compute capability.
    pub capability: (u32, u32),
    /// In bytes.
    pub memory: usize,
}

impl Gpu {
    /// How many this process sees.
    pub fn count() -> Result<usize> {
        #[cfg(feature = "cuda")]
        return super::cuda::count();
        #[cfg(not(feature = "cuda"))]
        Ok(0)
    }

    /// Opens one so that all threads can share its tensors, which [`Device::new_cuda`] does not allow.
    pub fn open(index: usize) -> Result<Device> {
        #[cfg(feature = "cuda")]
        return super::cuda::open(index);
        #[cfg(not(feature = "cuda"))]
        Device::new_cuda(index)
    }

    /// Whether it multiplies bf16, as all from Ampere on do.
    pub fn has_bf16(&self) -> bool {
        self.capability.0 >= 8
    }

    /// `None` for the CPU.
    pub fn of(device: &Device) -> Result<Option<Self>> {
        match device {
            #[cfg(feature = "cuda")]
            Device::Cuda(device) => super::cuda::describe(device).map(Some),
            _ => Ok(None),
        }
    }
}
