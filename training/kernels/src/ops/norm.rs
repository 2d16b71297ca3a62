//! Layer normalization and its root-mean-square variant.

use candle_core::{DType, Result, Tensor};

use super::{expect_shape, matrix_shape};
use crate::cpu::matrix::Matrix;
use crate::cpu::parallel::{block_rows, build_blocks, build_rows, sum_vectors};
use crate::cpu::simd::{Simd, dispatch, sum, update};
use crate::device::launch::{Launch, output};
use crate::device::matrices::column_sums;
use crate::kernel::{Kernel, Pullback};
use crate::{Kernels, Value};

impl Kernels {
    /// LayerNorm: gives each line of `x` mean 0 and variance 1, then applies `weight` and `bias`.
    pub fn layer_norm(
        self,
        x: &Value,
        weight: &Value,
        bias: &Value,
        epsilon: f64,
    ) -> Result<Value> {
        self.norm(Norm { centred: true, epsilon }, &[x, weight, bias])
    }

    /// RMSNorm: gives each line of `x` a mean square of 1, then applies `weight`.
    pub fn rms_norm(self, x: &Value, weight: &Value, epsilon: f64) -> Result<Value> {
        self.norm(Norm { centred: false, epsilon }, &[x, weight])
    }

    fn norm(self, norm: Norm, inputs: &[&Value]) -> Result<Value> {
        let (tokens, width) = matrix_shape("a norm", inputs[0].tensor())?;
        for input in &inputs[1..] {
            expect_shape("a norm's weight or bias", input.tensor(), &[width])?;
        }
        self.apply(norm, inputs, (tokens, width))
    }
}

struct Norm {
    /// Whether the mean is taken off, and a bias added.
    centred: bool,
    epsilon: f64,
}

impl Kernel for Norm {
    fn plain(&self, inputs: &[Tensor]) -> Result<Tensor> {
        let x = &inputs[0];
        let x = if self.centred { x.broadcast_sub(&x.mean_keepdim(1)?)? } else { x.clone() };
        let spread = (x.sqr()?.mean_keepdim(1)? + self.epsilon)?.sqrt()?;
        let y = x.broadcast_div(&spread)?.broadcast_mul(&inputs[1])?;
        if self.centred { y.broadcast_add(&inputs[2]) } else { Ok(y) }
    }

    fn forward(&self, inputs: &[Matrix]) -> Vec<f32> {
        let x = inputs[0];
        let line =
            |token, out: &mut [f32]| dispatch!(forward_line(self, x.row(token), &inputs[1..], out));
        build_rows((x.rows(), x.cols()), line)
    }

    fn backward(&self, inputs: &[Matrix], upstream: Matrix) -> Vec<Vec<f32>> {
        let (x, weight, width) = (inputs[0], inputs[1].data(), upstream.cols());
        let (d_x, partial) = build_blocks((x.rows(), width), block_rows(width), |tokens, block| {
            let mut sums = [vec![0.0; width], vec![0.0; width]];
            for (token, out) in tokens.zip(block.chunks_mut(width)) {
                let lines = [x.row(token), weight, upstream.row(token)];
                dispatch!(backward_line(self, lines, out, &mut sums));
            }
            sums
        });
        let total =
            |which: usize| sum_vectors(width, partial.iter().map(|sums| sums[which].as_slice()));
        std::iter::once(d_x).chain((0..inputs.len() - 1).map(total)).collect()
    }

    fn device(self, inputs: Vec<Tensor>) -> Result<(Tensor, Pullback)> {
        let (lines, width) = inputs[0].dims2()?;
        let out = output((lines, width), DType::F32, inputs[0].device())?;
        let launch = Launch::new("norm_forward", lines)?
            .reads([0, 1, 2].map(|index| inputs.get(index)))?
            .writes([&out])?
            .sizes([width])?
            .numbers([self.epsilon]);
        // SAFETY: `Kernels::norm` has checked that the weight and any bias are one line.
        unsafe { launch.run() }?;
        Ok((out, Box::new(move |upstream| self.launch_backward(&inputs[0], &inputs[1], upstream))))
    }
}

impl Norm {
    fn launch_backward(
        &self,
        x: &Tensor,
        weight: &Tensor,
        upstream: &Tensor,
    ) -> Result<Vec<Tensor>> {
        /// The lines of one block.
        const EACH: usize = 8;
        let (lines, width) = x.dims2()?;
        let d_x = output((lines, width), DType::F32, x.device())?;
        let parts = output((lines.div_ceil(EACH), 2 * width), DType::F32, x.device())?;
        let launch = Launch::new("norm_backward", parts.dim(0)?)?
            .reads([x, weight, upstream].map(Some))?
            .writes([&d_x, &parts])?
            .sizes([lines, EACH, width, self.centred.into()])?
            .numbers([self.epsilon]);
        // SAFETY: `upstream` has the shape of `x`, and each block has its line of `parts`.
        unsafe { launch.run() }?;
        Ok([vec![d_x], column_sums(&parts)?.chunk(2, 0)?].concat())
    }
}

/// Writes the normalized line to `out`, and returns the factor that scaled it.
#[inline(always)]
fn normalize<S: Simd>(simd: S, norm: &Norm, x: &[f32], out: &mut [f32]) -> f32 {
    let count = x.len() as f32;
    let mean = if norm.centred { sum!(simd, [x], |[x]| x) / count } else { 0.0 };
    let variance = sum!(simd, [x], |[x]| (x - mean) * (x - mean)) / count;
    let scale = 1.0 / (variance + norm.epsilon as f32).sqrt();
    update!(simd, out, [x], |_, [x]| (x - mean) * scale);
    scale
}

#[inline(always)]
fn forward_line<S: Simd>(simd: S, norm: &Norm, x: &[f32], affine: &[Matrix], out: &mut [f32]) {
    normalize(simd, norm, x, out);
    let weight = affine[0].data();
    match affine.get(1) {
        Some(bias) => update!(simd, out, [weight, bias.data()], |n, [w, b]| n.mul_add(w, b)),
        None => update!(simd, out, [weight], |n, [w]| n * w),
    }
}

#[inline(always)]
fn backward_line<S: Simd>(
    simd: S,
    norm: &Norm,
    [x, weight, upstream]: [&[f32]; 3],
    out: &mut [f32],
    [d_weight, d_bias]: &mut [Vec<f32>; 2],
) {
    let scale = normalize(simd, norm, x, out);
    update!(simd, d_weight, [upstream, out], |total, [g, n]| g.mul_add(n, total));
    let count = x.len() as f32;
    let along = sum!(simd, [upstream, weight, out], |[g, w, n]| g * w * n) / count;
    let mut mean = 0.0;
    if norm.centred {
        update!(simd, d_bias, [upstream], |total, [g]| total + g);
        mean = super::vector::dot(simd, upstream, weight) / count;
    }
    update!(simd, out, [upstream, weight], |n, [g, w]| (g * w - mean - n * along) * scale);
}
