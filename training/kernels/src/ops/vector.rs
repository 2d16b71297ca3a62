//! Sums and inner products of whole tensors.

use candle_core::{DType, Device, Result, Tensor};
use rayon::prelude::*;

use super::expect_shape;
use crate::cpu::parallel::{BLOCK_ENTRIES, build_flat};
use crate::cpu::simd::{Simd, dispatch, sum, update};
use crate::cpu::storage::with_matrices;
use crate::device::launch::{Launch, can_launch, output};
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
        if self.launches([x, y]) {
            return launch_combine(x, Some(y), None, [a, b]);
        }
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
            Form::Device if can_launch(x) => {
                let factor = factor.to_dtype(DType::F64)?.reshape(())?;
                launch_combine(x, None, Some(&factor), [0.0; 2])
            }
            _ => x.broadcast_mul(&factor.to_dtype(x.dtype())?),
        }
    }

    /// The sum of the products of corresponding entries, as a scalar in f64.
    pub fn dot(self, x: &Tensor, y: &Tensor) -> Result<Tensor> {
        self.sum_of_dots(&[(x, y)])
    }

    /// The sum of [`Kernels::dot`] over `pairs`.
    pub fn sum_of_dots(self, pairs: &[(&Tensor, &Tensor)]) -> Result<Tensor> {
        for (x, y) in pairs {
            expect_shape("the second factor of an inner product", y, x.dims())?;
        }
        if !pairs.is_empty() && pairs.iter().all(|&(x, y)| self.launches([x, y])) {
            return launch_dots(pairs);
        }
        let terms = pairs.iter().map(|(x, y)| self.one_dot(x, y));
        Tensor::stack(&terms.collect::<Result<Vec<_>>>()?, 0)?.sum_all()
    }

    fn launches(self, tensors: [&Tensor; 2]) -> bool {
        self.form(tensors) == Form::Device && tensors.into_iter().all(can_launch)
    }

    fn one_dot(self, x: &Tensor, y: &Tensor) -> Result<Tensor> {
        if self.form([x, y]) != Form::Fused {
            return (x * y)?.to_dtype(DType::F64)?.sum_all();
        }
        let total: f64 = with_matrices(&[x.clone(), y.clone()], |inputs| {
            let [x, y] = [0, 1].map(|index| inputs[index].data().par_chunks(BLOCK_ENTRIES));
            let partial: Vec<f32> = x.zip(y).map(|(x, y)| dispatch!(dot(x, y))).collect();
            partial.into_iter().map(f64::from).sum()
        })?;
        Tensor::new(total, &Device::Cpu)
    }
}

fn launch_combine(
    x: &Tensor,
    y: Option<&Tensor>,
    factor: Option<&Tensor>,
    weights: [f64; 2],
) -> Result<Tensor> {
    let out = output(x.shape(), DType::F32, x.device())?;
    let launch = Launch::over_entries("combine", x.elem_count())?.reads([Some(x), y, factor])?;
    // SAFETY: any `y` has the shape of `x`, and any factor is one f64.
    unsafe { launch.writes([&out])?.sizes([x.elem_count()])?.numbers(weights).run() }.map(|()| out)
}

fn launch_dots(pairs: &[(&Tensor, &Tensor)]) -> Result<Tensor> {
    let blocks = |x: &Tensor| x.elem_count().div_ceil(4096).clamp(1, 1024);
    let count: usize = pairs.iter().map(|(x, _)| blocks(x)).sum();
    let parts = output(count, DType::F64, pairs[0].0.device())?;
    let mut first = 0;
    for &(x, y) in pairs {
        let own = parts.narrow(0, first, blocks(x))?;
        let launch = Launch::new("dot", blocks(x))?.reads([Some(x), Some(y)])?.writes([&own])?;
        // SAFETY: `x` and `y` have one shape, and each block has its entry of `own`.
        unsafe { launch.sizes([x.elem_count()])?.run() }?;
        first += blocks(x);
    }
    parts.sum_all()
}

#[inline(always)]
fn combine<S: Simd>(simd: S, out: &mut [f32], terms: [&[f32]; 2], a: f32, b: f32) {
    update!(simd, out, terms, |_, [x, y]| x * a + y * b);
}

#[inline(always)]
pub(super) fn dot<S: Simd>(simd: S, x: &[f32], y: &[f32]) -> f32 {
    sum!(simd, [x, y], |[x, y]| x * y)
}
