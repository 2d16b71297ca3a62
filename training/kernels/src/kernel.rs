//! What an operation provides, and the choice between its forms.

use candle_core::{DType, Device, Result, Shape, Tensor, bail};
use serde::Serialize;

use crate::Value;
use crate::cpu::matrix::Matrix;
use crate::cpu::storage::{shaped_like, with_matrices};
use crate::device::is_simulated;
use crate::device::launch::can_launch;
pub(crate) use crate::graph::Pullback;
use crate::graph::pull_back;

/// The precision of matrix products. Everything else stays in f32.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Precision {
    /// 32-bit floats.
    #[default]
    F32,
    /// 16-bit floats with the range of f32. A CPU without instructions for them stays in f32.
    Bf16,
    /// int8 quantization, scaled per token and per output channel. Only on the CPU, without gradients.
    Int8,
}

/// Which form of the operations runs, and in which precision.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Kernels {
    plain: bool,
    pub(crate) precision: Precision,
    pub(crate) sparse: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Form {
    Fused,
    Device,
    Plain,
}

/// A differentiable operation. Its caller has checked the shapes of the inputs.
pub(crate) trait Kernel: Sized + 'static {
    fn plain(&self, inputs: &[Tensor]) -> Result<Tensor>;

    fn forward(&self, inputs: &[Matrix]) -> Vec<f32>;

    /// Returns one gradient per input. That of a constant may be empty.
    fn backward(&self, inputs: &[Matrix], upstream: Matrix) -> Vec<Vec<f32>>;

    /// The result and its backward pass, for inputs that our CUDA kernels can work on.
    fn device(self, inputs: Vec<Tensor>) -> Result<(Tensor, Pullback)> {
        self.by_formula(inputs)
    }

    /// The same from the reference implementation.
    fn by_formula(self, inputs: Vec<Tensor>) -> Result<(Tensor, Pullback)> {
        let output = self.plain(&inputs)?;
        Ok((output, Box::new(move |upstream| pull_back(|own| self.plain(own), &inputs, upstream))))
    }
}

impl Kernels {
    /// Fused loops for f32 tensors on the CPU, and the device form for all others.
    pub const FUSED: Self = Self { plain: false, precision: Precision::F32, sparse: false };
    /// The reference implementations throughout.
    pub const PLAIN: Self = Self { plain: true, ..Self::FUSED };

    /// The same form in another precision. The reference implementations ignore it.
    pub fn with_precision(self, precision: Precision) -> Self {
        Self { precision, ..self }
    }

    /// The precision of matrix products.
    pub fn precision(self) -> Precision {
        self.precision
    }

    /// The same for losses in which many tokens have no weight. The device form then waits for the
    /// weights, and leaves those tokens out of the output layer, as the CPU always does.
    pub fn with_sparse_losses(self) -> Self {
        Self { sparse: true, ..self }
    }

    pub(crate) fn form<'a>(self, tensors: impl IntoIterator<Item = &'a Tensor>) -> Form {
        let fits = |tensor: &Tensor| tensor.device().is_cpu() && tensor.dtype() == DType::F32;
        match self.plain {
            true => Form::Plain,
            false if !is_simulated() && tensors.into_iter().all(fits) => Form::Fused,
            false => Form::Device,
        }
    }

    /// The form of an operation that multiplies by weights.
    pub(crate) fn multiplying_form(self, inputs: &[&Value]) -> Result<Form> {
        let learns = inputs.iter().any(|input| input.is_tracked());
        let form = self.form(inputs.iter().map(|input| input.tensor()));
        if self.precision == Precision::Int8
            && (form == Form::Device || form == Form::Fused && learns)
        {
            bail!("int8 serves only for scoring on the CPU");
        }
        Ok(form)
    }

    pub(crate) fn apply(
        self,
        kernel: impl Kernel,
        inputs: &[&Value],
        output: impl Into<Shape>,
    ) -> Result<Value> {
        self.form(inputs.iter().map(|input| input.tensor())).apply(kernel, inputs, output)
    }
}

impl Form {
    pub fn apply(
        self,
        kernel: impl Kernel,
        inputs: &[&Value],
        output: impl Into<Shape>,
    ) -> Result<Value> {
        let mut tensors: Vec<Tensor> = inputs.iter().map(|input| input.tensor().clone()).collect();
        if self != Self::Fused {
            let (output, pullback) = match self == Self::Device && tensors.iter().all(can_launch) {
                true => kernel.device(tensors)?,
                false => kernel.by_formula(tensors)?,
            };
            return Ok(Value::record(output, inputs, pullback));
        }
        let data = with_matrices(&tensors, |inputs| kernel.forward(inputs))?;
        let output = Tensor::from_vec(data, output.into(), &Device::Cpu)?;
        Ok(Value::record(output, inputs, move |upstream| {
            let count = tensors.len();
            tensors.push(upstream.clone());
            let gradients =
                with_matrices(&tensors, |all| kernel.backward(&all[..count], all[count]))?;
            shaped_like(gradients, &tensors)
        }))
    }
}
