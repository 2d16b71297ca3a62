//! Where models run.

use std::str::FromStr;

use anyhow::{Result, anyhow, bail};
use candle_core::Device;
use tokensift_kernels::Gpu;

/// A device, which parses from `cpu`, `cuda` or `cuda:N`.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum DeviceName {
    /// The CPU.
    Cpu,
    /// A GPU. Without a number, each MPI rank on a machine takes its own.
    Cuda(Option<usize>),
}

impl FromStr for DeviceName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "cpu" => Ok(Self::Cpu),
            "cuda" => Ok(Self::Cuda(None)),
            _ => {
                let index = text.strip_prefix("cuda:").and_then(|index| index.parse().ok());
                Ok(Self::Cuda(Some(index.ok_or("must be cpu, cuda or cuda:N")?)))
            }
        }
    }
}

impl DeviceName {
    pub(super) fn open(self) -> Result<Device> {
        let Self::Cuda(index) = self else { return Ok(Device::Cpu) };
        if !candle_core::utils::cuda_is_available() {
            bail!(
                "[`device`] cuda: this tokensift was built without CUDA\nhelp: build it with --features cuda, or pass [`device`] cpu"
            );
        }
        let visible = Gpu::count()
            .map_err(|cause| anyhow!("[`device`] cuda: no GPU can be opened: {cause}"))?;
        // Slurm may show each rank only its own GPU, which is then number 0 for all of them.
        let index = index.unwrap_or_else(|| super::ranks::local_rank() % visible.max(1));
        Gpu::open(index)
            .map_err(|cause| anyhow!("[`device`] cuda:{index} cannot be opened: {cause}"))
    }
}
