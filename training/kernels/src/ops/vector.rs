//! Sums and inner products of whole tensors.

use candle_core::{D, DType, Device, Result, Tensor};
use rayon::prelude::*;

use super::expect_shape;
use crate::cpu::parallel::{BLOCK_ENTRIES, build_flat};
use crate::cpu::simd::{Simd, dispatch, sum, update};
use crate::cpu::storage::with_matrices;
use crate::kernel::Form;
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
        if self.form([x, y]) != Form::Fused {
            let times = |factor: f64, term: &Tensor| {
                if factor == 1.0 { Ok(term.clone()) } else { term * factor }
            };
            return times(a, x)? + times(b, y)?;
        }
        let data = with_matrices(&[x.clone(), y.clone()], |inputs| {
            build_flat(x.elem_count(), |range, out| {
                let terms = [&inputs[0].data()[range.clone()], &inputs[1].data()[range]];
                dispatch!(combine(out, terms, a as f32, b as f32));
            })
        })?;
        Tensor::from_vec(data, x.shape(), &Device::Cpu)
    }

    /// `x` times the scalar `factor`.
    pub fn scale(self, x: &Tensor, factor: &Tensor) -> Result<Tensor> {
        match self.form([x]) {
            Form::Fused => self.combine(factor.to_dtype(DType::F64)?.to_scalar()?, x, 0.0, x),
            _ => x.broadcast_mul(&factor.to_dtype(x.dtype())?),
        }
    }

    /// The sum of the products of corresponding entries, as a scalar in f64.
    pub fn dot(self, x: &Tensor, y: &Tensor) -> Result<Tensor> {
        expect_shape("the second factor of an inner product", y, x.dims())?;
        if self.form([x, y]) != Form::Fused {
            // Line by line first, since on a GPU one sum is the work of one block of threads.
            return (x * y)?.unsqueeze(0)?.sum(D::Minus1)?.to_dtype(DType::F64)?.sum_all();
        }
        let total: f64 = with_matrices(&[x.clone(), y.clone()], |inputs| {
            let [x, y] = [0, 1].map(|index| inputs[index].data().par_chunks(BLOCK_ENTRIES));
            let partial: Vec<f32> = x.zip(y).map(|(x, y)| dispatch!(dot(x, y))).collect();
            partial.into_iter().map(f64::from).sum()
        })?;
        Tensor::new(total, &Device::Cpu)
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
