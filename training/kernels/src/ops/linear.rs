//! The affine layer, with the activation before it and the residual after it.

use candle_core::{DType, Result, Tensor, bail};
use rayon::prelude::*;

use super::activation::Activate;
use super::{expect_shape, matrix_shape};
use crate::cpu::gemm::{Panels, product};
use crate::cpu::matrix::Matrix;
use crate::cpu::parallel::sum_vectors;
use crate::device::launch::{Launch, can_launch, output};
use crate::device::matrices;
use crate::kernel::{Form, Kernel};
use crate::{Activation, Kernels, Precision, Value};

/// What is fused with a linear layer. By default nothing is.
#[derive(Clone, Copy, Default)]
pub struct Fusion<'a> {
    pub(super) activate: Option<Activate>,
    pub(super) residual: Option<&'a Value>,
}

impl<'a> Fusion<'a> {
    /// The input first goes through [`Kernels::activate`], or if `gated` through [`Kernels::gate`].
    pub fn after(self, activation: Activation, gated: bool) -> Self {
        Self { activate: Some(Activate { activation, gated }), ..self }
    }

    /// The output is added to `residual`.
    pub fn onto(self, residual: &'a Value) -> Self {
        Self { residual: Some(residual), ..self }
    }

    /// The same work around any `layer`, as separate operations.
    pub fn around(
        self,
        kernels: Kernels,
        x: &Value,
        layer: impl FnOnce(&Value) -> Result<Value>,
    ) -> Result<Value> {
        let active = self.activate.map(|activate| activate.apply(kernels, x)).transpose()?;
        let y = layer(active.as_ref().unwrap_or(x))?;
        self.residual.map_or(Ok(y.clone()), |residual| kernels.add(residual, &y))
    }

    /// Checks the inputs of a layer with a weight of `[outer, inner]`, and returns its output's shape.
    pub(super) fn check(
        self,
        x: &Value,
        (outer, inner): (usize, usize),
        bias: Option<&Value>,
    ) -> Result<(usize, usize)> {
        let (tokens, width) = matrix_shape("linear", x.tensor())?;
        if width != self.activate.map_or(inner, |activate| activate.input_width(inner)) {
            bail!("a linear layer's weight of [{outer}, {inner}] does not fit lines of {width}");
        }
        if let Some(bias) = bias {
            expect_shape("a linear layer's bias", bias.tensor(), &[outer])?;
        }
        if let Some(residual) = self.residual {
            expect_shape("a residual", residual.tensor(), &[tokens, outer])?;
        }
        Ok((tokens, outer))
    }
}

impl Kernels {
    /// `x · weightᵀ + bias`, for `x` of `[tokens, in]` and `weight` of `[out, in]`.
    pub fn linear(self, x: &Value, weight: &Value, bias: Option<&Value>) -> Result<Value> {
        self.linear_with(x, weight, bias, Fusion::default())
    }

    /// The same with an activation or a residual, which then need no pass over memory of their own.
    pub fn linear_with(
        self,
        x: &Value,
        weight: &Value,
        bias: Option<&Value>,
        fusion: Fusion,
    ) -> Result<Value> {
        let shape = fusion.check(x, matrix_shape("linear", weight.tensor())?, bias)?;
        let inputs = Vec::from_iter([x, weight].into_iter().chain(bias).chain(fusion.residual));
        let form = self.multiplying_form(&inputs)?;
        if form == Form::Fused && !inputs.iter().any(|input| input.is_tracked()) {
            return self.packed_linear(x, &self.pack(weight.tensor())?, bias, fusion);
        }
        if form == Form::Device && inputs.iter().all(|input| can_launch(input.tensor())) {
            return on_device(&inputs, bias, fusion, self.precision);
        }
        fusion.around(self, x, |x| {
            let precision = if form == Form::Plain { Precision::F32 } else { self.precision };
            let kernel = Linear { precision, tracked: [x, weight].map(Value::is_tracked) };
            form.apply(kernel, &Vec::from_iter([x, weight].into_iter().chain(bias)), shape)
        })
    }
}

/// `inputs` are `x`, the weight, and then any bias and any residual.
fn on_device(
    inputs: &[&Value],
    bias: Option<&Value>,
    Fusion { activate, residual }: Fusion,
    precision: Precision,
) -> Result<Value> {
    let x = inputs[0].tensor();
    let weight = precision.factor(inputs[1].tensor())?;
    let factor =
        activate.map_or_else(|| precision.factor(x), |own| own.launch(x, weight.dtype()))?;
    let addends = [bias, residual].map(|addend| addend.map(Value::tensor));
    let [has_bias, has_residual] = addends.map(|addend| addend.is_some());
    let y = if has_bias || has_residual {
        let product = matrices::product(&factor, &weight.t()?, weight.dtype())?;
        let y = output(product.shape(), DType::F32, x.device())?;
        let launch = Launch::new("epilogue", y.dim(0)?)?.reads([Some(&product)])?.reads(addends)?;
        // SAFETY: `Fusion::check` has seen the shapes of the bias and the residual.
        unsafe { launch.writes([&y])?.sizes([y.dim(1)?])?.run() }.map(|()| y)?
    } else {
        matrices::product(&factor, &weight.t()?, DType::F32)?
    };
    let activated = activate.map(|activate| (activate, x.clone()));
    Ok(Value::record(y, inputs, move |upstream| {
        let slopes = precision.factor(upstream)?;
        let d_factor = |dtype| matrices::product(&slopes, &weight, dtype);
        let d_x = match activated {
            Some((activate, x)) => activate.launch_backward(&x, &d_factor(weight.dtype())?)?,
            None => d_factor(DType::F32)?,
        };
        let d_weight = matrices::product(&slopes.t()?, &factor, DType::F32)?;
        let d_bias = has_bias.then(|| matrices::column_sums(upstream)).transpose()?;
        let d_residual = has_residual.then(|| upstream.clone());
        Ok([d_x, d_weight].into_iter().chain(d_bias).chain(d_residual).collect())
    }))
}

struct Linear {
    precision: Precision,
    /// Whether `x` and the weight need gradients.
    tracked: [bool; 2],
}

impl Kernel for Linear {
    fn plain(&self, inputs: &[Tensor]) -> Result<Tensor> {
        let round = |own: &Tensor| match self.precision {
            Precision::Bf16 => own.to_dtype(DType::BF16)?.to_dtype(own.dtype()),
            _ => Ok(own.clone()),
        };
        let y = round(&inputs[0])?.matmul(&round(&inputs[1])?.t()?)?;
        inputs.get(2).map_or(Ok(y.clone()), |bias| y.broadcast_add(bias))
    }

    fn forward(&self, inputs: &[Matrix]) -> Vec<f32> {
        let weight = Panels::in_precision(inputs[1].transposed(), self.precision);
        product(inputs[0], &weight, inputs.get(2).map(|bias| bias.data()))
    }

    fn backward(&self, inputs: &[Matrix], upstream: Matrix) -> Vec<Vec<f32>> {
        let times = |left, right| product(left, &Panels::in_precision(right, self.precision), None);
        let (x, weight) = rayon::join(
            || self.tracked[0].then(|| times(upstream, inputs[1])),
            || self.tracked[1].then(|| times(upstream.transposed(), inputs[0])),
        );
        let mut gradients = vec![x.unwrap_or_default(), weight.unwrap_or_default()];
        if inputs.len() == 3 {
            gradients.push(column_sums(upstream));
        }
        gradients
    }
}

fn column_sums(matrix: Matrix) -> Vec<f32> {
    let cols = matrix.cols();
    let blocks = matrix.data().par_chunks(128 * cols);
    let partial: Vec<_> = blocks.map(|block| sum_vectors(cols, block.chunks(cols))).collect();
    sum_vectors(cols, partial.iter().map(Vec::as_slice))
}
