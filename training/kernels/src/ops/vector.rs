//! Sums and inner products of whole tensors.

use candle_core::{DType, Device, Result, Tensor};
use rayon::prelude::*;

use super::expect_shape;
use crate::cpu::parallel::{BLOCK_ENTRIES, build_flat};
use crate::cpu::simd::{Simd, dispatch, sum, update};
use crate::cpu::storage::with_matrices;
use crate::{Kernels, Value};

impl Kernels {
    /// `x + y`, differentiable.
    pub fn add(self, x: &Value, y: &Value) -> Result<Value> {
        let total = self.combine(1.0, x.tensor(), 1.0, y.tensor())?;
        Ok(Value::record(total, &[x, y], |upstream| Ok(vec![upstream.clone(); 2])))
    }

    /// `a·x + b·y`.
    pub fn combine(self, a: f64, x: &Tensor, b: f64, y: &Tensor) -> Result<Tensor> {
        expect_shape("the second term of a sum", y, x.dims())?;
        if !self.fuses([x, y]) {
            return x.affine(a, 0.0)? + y.affine(b, 0.0)?;
        }
        let data = with_matrices(&[x.clone(), y.clone()], |inputs| {
            build_flat(x.elem_count(), |range, out| {
                let terms = [&inputs[0].data()[range.clone()], &inputs[1].data()[range]];
                dispatch!(combine(out, terms, a as f32, b as f32));
            })
        })?;
        Tensor::from_vec(data, x.shape(), &Device::Cpu)
    }

    /// The sum of the products of corresponding entries.
    pub fn dot(self, x: &Tensor, y: &Tensor) -> Result<f64> {
        expect_shape("the second factor of an inner product", y, x.dims())?;
        if !self.fuses([x, y]) {
            return (x.to_dtype(DType::F64)? * y.to_dtype(DType::F64)?)?.sum_all()?.to_scalar();
        }
        with_matrices(&[x.clone(), y.clone()], |inputs| {
            let [x, y] = [0, 1].map(|index| inputs[index].data().par_chunks(BLOCK_ENTRIES));
            let partial: Vec<f32> = x.zip(y).map(|(x, y)| dispatch!(dot(x, y))).collect();
            partial.into_iter().map(f64::from).sum()
        })
    }
}

#[inline(always)]
fn combine<S: Simd>(simd: S, out: &mut [f32], terms: [&[f32]; 2], a: f32, b: f32) {
    update!(simd, out, terms, |_, [x, y]| x * a + y * b);
}

#[inline(always)]
pub(super) fn dot<S: Simd>(simd: S, x: &[f32], y: &[f32]) -> f32 {
    sum!(simd, [x, y], |[x, y]| x * y)
}
