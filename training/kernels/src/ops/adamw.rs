//! The AdamW update in one pass over memory.

use candle_core::{DType, Device, Result, Tensor};
use rayon::prelude::*;

use super::expect_shape;
use crate::Kernels;
use crate::cpu::parallel::{BLOCK_ENTRIES, build_flat};
use crate::cpu::simd::{Simd, dispatch, update};
use crate::cpu::storage::{with_entries_mut, with_matrices};
use crate::device::launch::{Launch, can_launch, output};
use crate::kernel::Form;

/// The coefficients of one AdamW step.
#[derive(Clone, Copy, Debug)]
pub struct AdamStep {
    /// The step's number, from 1.
    pub number: u64,
    /// The learning rate.
    pub rate: f64,
    /// The decay rates of the two moments.
    pub betas: (f64, f64),
    /// Added to the root of the second moment.
    pub epsilon: f64,
    /// Decoupled weight decay.
    pub weight_decay: f64,
}

impl AdamStep {
    /// The factors of the old weight, of the first moment, and of the second.
    fn factors(&self) -> [f64; 3] {
        let correction = |beta: f64| 1.0 - beta.powf(self.number as f64);
        let shrink = 1.0 - self.rate * self.weight_decay;
        [shrink, self.rate / correction(self.betas.0), 1.0 / correction(self.betas.1)]
    }
}

/// Adam's running averages for one tensor. They change in place, so they are never shared.
#[derive(Debug)]
pub struct Moments {
    first: Tensor,
    second: Tensor,
}

impl Moments {
    /// Copies the averages of the gradient and of its square.
    pub fn new(first: &Tensor, second: &Tensor) -> Result<Self> {
        expect_shape("the second moment", second, first.dims())?;
        Ok(Self { first: first.force_contiguous()?, second: second.force_contiguous()? })
    }

    /// The averages of the gradient and of its square, valid until the next step.
    pub fn tensors(&self) -> [&Tensor; 2] {
        [&self.first, &self.second]
    }
}

impl Kernels {
    /// Updates `moments` and returns the new weights. The gradient is first multiplied by the scalar
    /// `scale`, which is how gradient clipping is applied.
    pub fn adamw(
        self,
        weight: &Tensor,
        gradient: &Tensor,
        scale: &Tensor,
        moments: &mut Moments,
        step: &AdamStep,
    ) -> Result<Tensor> {
        expect_shape("a gradient", gradient, weight.dims())?;
        expect_shape("a moment", &moments.first, weight.dims())?;
        expect_shape("a gradient's scale", scale, &[])?;
        let tensors = [weight, gradient, &moments.first, &moments.second];
        let scale = match self.form(tensors) {
            Form::Fused => scale.to_dtype(DType::F32)?.to_scalar::<f32>()?,
            Form::Device if tensors.into_iter().all(can_launch) => {
                return launch([weight, gradient, &scale.to_dtype(DType::F64)?], moments, step);
            }
            _ => return plain(weight, &self.scale(gradient, scale)?, moments, step),
        };
        let mut updated = build_flat(weight.elem_count(), |_, _| {});
        with_entries_mut(&moments.first, |first| {
            with_entries_mut(&moments.second, |second| {
                with_matrices(&[weight.clone(), gradient.clone()], |inputs| {
                    let written = [&mut updated[..], first, second];
                    let [out, first, second] =
                        written.map(|data| data.par_chunks_mut(BLOCK_ENTRIES));
                    let [weight, gradient] =
                        [0, 1].map(|index| inputs[index].data().par_chunks(BLOCK_ENTRIES));
                    let blocks = (out, first, second, weight, gradient).into_par_iter();
                    blocks.for_each(|(out, first, second, weight, gradient)| {
                        dispatch!(fused([out, first, second], weight, gradient, scale, step));
                    });
                })
            })
        })?;
        Tensor::from_vec(updated, weight.shape(), &Device::Cpu)
    }
}

fn launch(inputs: [&Tensor; 3], moments: &mut Moments, step: &AdamStep) -> Result<Tensor> {
    let out = output(inputs[0].shape(), DType::F32, inputs[0].device())?;
    let [shrink, stride, unbias] = step.factors();
    let launch = Launch::over_entries("adamw", out.elem_count())?
        .reads(inputs.map(Some))?
        .writes([&moments.first, &moments.second, &out])?
        .sizes([out.elem_count()])?
        .numbers([1.0 - step.betas.0, 1.0 - step.betas.1, step.epsilon, shrink, stride, unbias]);
    // SAFETY: all tensors but the scale have the weights' shape, and moments are never shared.
    unsafe { launch.run() }.map(|()| out)
}

fn plain(
    weight: &Tensor,
    gradient: &Tensor,
    moments: &mut Moments,
    step: &AdamStep,
) -> Result<Tensor> {
    let (beta1, beta2) = step.betas;
    let [shrink, stride, unbias] = step.factors();
    moments.first = ((&moments.first * beta1)? + (gradient * (1.0 - beta1))?)?;
    moments.second = ((&moments.second * beta2)? + (gradient.sqr()? * (1.0 - beta2))?)?;
    let spread = ((&moments.second * unbias)?.sqrt()? + step.epsilon)?;
    (weight * shrink)? - ((&moments.first * stride)? / spread)?
}

#[inline(always)]
fn fused<S: Simd>(
    simd: S,
    [out, first, second]: [&mut [f32]; 3],
    weight: &[f32],
    gradient: &[f32],
    scale: f32,
    step: &AdamStep,
) {
    let scale = f64::from(scale);
    let (beta1, beta2) = (step.betas.0 as f32, step.betas.1 as f32);
    let gain1 = ((1.0 - step.betas.0) * scale) as f32;
    let gain2 = ((1.0 - step.betas.1) * scale.powi(2)) as f32;
    let [shrink, stride, unbias] = step.factors().map(|factor| factor as f32);
    let epsilon = step.epsilon as f32;
    update!(simd, first, [gradient], |m, [g]| m * beta1 + g * gain1);
    update!(simd, second, [gradient], |v, [g]| v * beta2 + g * g * gain2);
    update!(simd, out, [weight, first, second], |_, [w, m, v]| w * shrink
        - m * stride / ((v * unbias).sqrt() + epsilon),);
}
