//! Products, and sums of lines, for tensors that our kernels can work on.

use candle_core::{DType, Result, Tensor};

use super::launch::{Launch, output};
use crate::Precision;

impl Precision {
    /// The type of a product's factors in the device form.
    pub(crate) fn dtype(self) -> DType {
        if self == Self::Bf16 { DType::BF16 } else { DType::F32 }
    }

    /// `tensor` as a factor of a product.
    pub(crate) fn factor(self, tensor: &Tensor) -> Result<Tensor> {
        tensor.contiguous()?.to_dtype(self.dtype())
    }
}

/// `left · right` as `dtype`, which is f32 or that of the factors. Either may be transposed.
pub(crate) fn product(left: &Tensor, right: &Tensor, dtype: DType) -> Result<Tensor> {
    #[cfg(feature = "cuda")]
    if left.device().is_cuda() {
        let out = output((left.dim(0)?, right.dim(1)?), dtype, left.device())?;
        return super::cuda::multiply(left, right, &out).map(|()| out);
    }
    left.to_dtype(DType::F32)?.matmul(&right.to_dtype(DType::F32)?)?.to_dtype(dtype)
}

/// Groups of lines, as `sum_lines` in `layers.cuh` takes them.
#[derive(Default)]
pub(crate) struct Groups {
    pub count: usize,
    /// The lines in each, if there are no `bounds`.
    pub each: usize,
    pub bounds: Option<Tensor>,
    pub order: Option<Tensor>,
    pub targets: Option<Tensor>,
    pub averaged: bool,
}

impl Groups {
    /// Writes each group's sum of the lines of `x` into its line of `out`.
    ///
    /// # Safety
    /// The groups must name only lines that `x` has, and distinct ones that `out` has.
    pub unsafe fn sum_into(&self, x: &Tensor, out: &Tensor) -> Result<()> {
        let (lines, width) = x.dims2()?;
        let launch = Launch::new("sum_lines", self.count * width.div_ceil(32))?
            .reads([Some(x), self.bounds.as_ref(), self.order.as_ref(), self.targets.as_ref()])?
            .writes([out])?
            .sizes([lines, self.each, width, self.averaged.into()])?;
        // SAFETY: the caller vouches for the groups.
        unsafe { launch.run() }
    }
}

/// The sum of all lines of `x`, in two rounds so that the first has many blocks.
pub(crate) fn column_sums(x: &Tensor) -> Result<Tensor> {
    let round = |x: &Tensor, each: usize| {
        let count = x.dim(0)?.div_ceil(each);
        let out = output((count, x.dim(1)?), DType::F32, x.device())?;
        // SAFETY: the kernel ends the last group with `x`, and `out` has a line for each.
        unsafe { Groups { count, each, ..Groups::default() }.sum_into(x, &out) }.map(|()| out)
    };
    let parts = round(x, 128)?;
    round(&parts, parts.dim(0)?)?.squeeze(0)
}
