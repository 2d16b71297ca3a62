//! The nonlinearities of feed-forward layers, alone or as gates.

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI};

use candle_core::{DType, Result, Tensor, bail};

use super::matrix_shape;
use crate::cpu::matrix::Matrix;
use crate::cpu::parallel::build_rows;
use crate::cpu::simd::{Lanes, Simd, dispatch, update};
use crate::device::launch::{Launch, output};
use crate::kernel::{Kernel, Pullback};
use crate::{Kernels, Value};

/// √(2/π)
const TANH_SCALE: f64 = FRAC_2_SQRT_PI * FRAC_1_SQRT_2;
const TANH_CUBIC: f64 = 0.044_715;

/// A function of the form x·s(x), where s rises from 0 to 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activation {
    /// GELU: s is the normal CDF.
    Gelu,
    /// s is the tanh approximation to the normal CDF.
    GeluTanh,
    /// SiLU: s is the logistic function. As a gate this is SwiGLU.
    Silu,
    /// ReLU: s steps from 0 to 1 at 0.
    Relu,
}

impl Kernels {
    /// Applies `activation` to every entry.
    pub fn activate(self, x: &Value, activation: Activation) -> Result<Value> {
        Activate { activation, gated: false }.apply(self, x)
    }

    /// `activation(gate) · up`, where each line of `x` is `gate` followed by `up`.
    pub fn gate(self, x: &Value, activation: Activation) -> Result<Value> {
        Activate { activation, gated: true }.apply(self, x)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Activate {
    pub activation: Activation,
    pub gated: bool,
}

impl Activate {
    pub fn apply(self, kernels: Kernels, x: &Value) -> Result<Value> {
        let (tokens, width) = matrix_shape("an activation", x.tensor())?;
        if self.gated && width % 2 != 0 {
            bail!("a gate needs an even width, not {width}");
        }
        kernels.apply(self, &[x], (tokens, self.output_width(width)))
    }

    pub fn input_width(self, output_width: usize) -> usize {
        output_width << usize::from(self.gated)
    }

    fn output_width(self, input_width: usize) -> usize {
        input_width >> usize::from(self.gated)
    }

    /// The result for all of `x`, on this thread and in the memory of `out`.
    pub fn on_block<'a>(self, x: Matrix, out: &'a mut Vec<f32>) -> Matrix<'a> {
        let width = self.output_width(x.cols());
        out.resize(x.rows() * width, 0.0);
        for (token, out) in out.chunks_mut(width).enumerate() {
            dispatch!(forward_line(self.activation, x.row(token), out));
        }
        Matrix::new(out, width)
    }

    /// The device form's result, as `dtype`.
    pub fn launch(self, x: &Tensor, dtype: DType) -> Result<Tensor> {
        let out = output((x.dim(0)?, self.output_width(x.dim(1)?)), dtype, x.device())?;
        let launch =
            Launch::new("activate_forward", x.dim(0)?)?.reads([Some(x)])?.writes([&out])?;
        // SAFETY: `out` has just the width that the kernel writes.
        unsafe { launch.sizes(self.sizes(&out)?)?.run() }.map(|()| out)
    }

    pub fn launch_backward(self, x: &Tensor, upstream: &Tensor) -> Result<Tensor> {
        let d_x = output(x.shape(), DType::F32, x.device())?;
        let launch =
            Launch::new("activate_backward", x.dim(0)?)?.reads([Some(x), Some(upstream)])?;
        // SAFETY: `upstream` has the shape of the result.
        unsafe { launch.writes([&d_x])?.sizes(self.sizes(upstream)?)?.run() }.map(|()| d_x)
    }

    fn sizes(self, result: &Tensor) -> Result<[usize; 3]> {
        Ok([result.dim(1)?, self.activation as usize, self.gated.into()])
    }
}

impl Kernel for Activate {
    fn plain(&self, inputs: &[Tensor]) -> Result<Tensor> {
        let parts = inputs[0].chunk(if self.gated { 2 } else { 1 }, 1)?;
        let x = &parts[0];
        // Spelled out, because candle differentiates its own GELUs with six-digit constants.
        let odd = match self.activation {
            Activation::Gelu => (x * FRAC_1_SQRT_2)?.erf()?,
            Activation::GeluTanh => {
                ((x + ((x.sqr()? * x)? * TANH_CUBIC)?)? * TANH_SCALE)?.tanh()?
            }
            Activation::Silu => (x * 0.5)?.tanh()?,
            Activation::Relu => x.gt(0f64)?.to_dtype(x.dtype())?.affine(2.0, -1.0)?,
        };
        let y = (x * odd.affine(0.5, 0.5)?)?;
        if self.gated { y * &parts[1] } else { Ok(y) }
    }

    fn forward(&self, inputs: &[Matrix]) -> Vec<f32> {
        let x = inputs[0];
        let width = self.output_width(x.cols());
        let line =
            |token, out: &mut [f32]| dispatch!(forward_line(self.activation, x.row(token), out));
        build_rows((x.rows(), width), line)
    }

    fn backward(&self, inputs: &[Matrix], upstream: Matrix) -> Vec<Vec<f32>> {
        let x = inputs[0];
        vec![build_rows((x.rows(), x.cols()), |token, out| {
            dispatch!(backward_line(self.activation, x.row(token), upstream.row(token), out));
        })]
    }

    fn device(self, inputs: Vec<Tensor>) -> Result<(Tensor, Pullback)> {
        let out = self.launch(&inputs[0], DType::F32)?;
        Ok((out, Box::new(move |upstream| Ok(vec![self.launch_backward(&inputs[0], upstream)?]))))
    }
}

/// The activation and its derivative. The compiler drops the one that a caller ignores.
#[inline(always)]
fn evaluate<S: Simd>(activation: Activation, x: Lanes<S>) -> (Lanes<S>, Lanes<S>) {
    let one = x.splat(1.0);
    let (s, slope) = match activation {
        Activation::Gelu => {
            // Abramowitz and Stegun 26.2.17 gives the normal tail to within 7.5e-8.
            let density = (x * x * -0.5).exp() * (TANH_SCALE / 2.0) as f32;
            let t = one / x.abs().mul_add(x.splat(0.231_641_9), one);
            let series =
                t.polynomial([1.330_274_5, -1.821_255_9, 1.781_477_9, -0.356_563_78, 0.319_381_53]);
            let tail = density * series * t;
            (x.if_below(0.0, tail, one - tail), density)
        }
        Activation::GeluTanh => {
            let (linear, cubic) =
                ((2.0 * TANH_SCALE) as f32, (2.0 * TANH_SCALE * TANH_CUBIC) as f32);
            let s = (x * (x * x * cubic + linear)).sigmoid();
            (s, s * (one - s) * (x * x * (3.0 * cubic) + linear))
        }
        Activation::Silu => {
            let s = x.sigmoid();
            (s, s * (one - s))
        }
        Activation::Relu => (x.if_below(f32::MIN_POSITIVE, x.splat(0.0), one), x.splat(0.0)),
    };
    (x * s, x.mul_add(slope, s))
}

#[inline(always)]
fn forward_line<S: Simd>(simd: S, activation: Activation, x: &[f32], out: &mut [f32]) {
    let (x, up) = x.split_at(out.len());
    update!(simd, out, [x], |_, [x]| evaluate(activation, x).0);
    if !up.is_empty() {
        update!(simd, out, [up], |y, [up]| y * up);
    }
}

#[inline(always)]
fn backward_line<S: Simd>(
    simd: S,
    activation: Activation,
    x: &[f32],
    upstream: &[f32],
    out: &mut [f32],
) {
    let (x, up) = x.split_at(upstream.len());
    let (d_x, d_up) = out.split_at_mut(upstream.len());
    update!(simd, d_x, [x, upstream], |_, [x, g]| evaluate(activation, x).1 * g);
    if !up.is_empty() {
        update!(simd, d_x, [up], |d, [up]| d * up);
        update!(simd, d_up, [x, upstream], |_, [x, g]| evaluate(activation, x).0 * g);
    }
}
