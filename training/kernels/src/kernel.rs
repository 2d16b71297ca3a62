//! What an operation provides, and the choice between its two forms.

use candle_core::{DType, Device, Result, Shape, Tensor};

use crate::Value;
use crate::cpu::matrix::Matrix;
use crate::cpu::storage::with_matrices;

/// Which form of the operations runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kernels {
    /// Fused loops for f32 tensors on the CPU, and the plain twins for all others.
    #[default]
    Fused,
    /// The plain twins throughout.
    Plain,
}

/// A differentiable operation. Its caller has checked the shapes of the inputs.
pub(crate) trait Kernel: 'static {
    /// What the fused forward pass leaves for the backward pass, besides the inputs.
    type Saved: 'static;

    fn plain(&self, inputs: &[Tensor]) -> Result<Tensor>;

    fn forward(&self, inputs: &[Matrix]) -> (Vec<f32>, Self::Saved);

    /// Returns one gradient per input.
    fn backward(&self, inputs: &[Matrix], saved: Self::Saved, upstream: Matrix) -> Vec<Vec<f32>>;
}

impl Kernels {
    pub(crate) fn fuses<'a>(self, tensors: impl IntoIterator<Item = &'a Tensor>) -> bool {
        let fits = |tensor: &Tensor| tensor.device().is_cpu() && tensor.dtype() == DType::F32;
        self == Self::Fused && tensors.into_iter().all(fits)
    }

    pub(crate) fn apply(
        self,
        kernel: impl Kernel,
        inputs: &[&Value],
        output: impl Into<Shape>,
    ) -> Result<Value> {
        let mut tensors: Vec<Tensor> = inputs.iter().map(|input| input.tensor().clone()).collect();
        if !self.fuses(&tensors) {
            return Value::formula(inputs, move |tensors| kernel.plain(tensors));
        }
        let (data, saved) = with_matrices(&tensors, |inputs| kernel.forward(inputs))?;
        let output = Tensor::from_vec(data, output.into(), &Device::Cpu)?;
        Ok(Value::record(output, inputs, move |upstream| {
            let count = tensors.len();
            tensors.push(upstream.clone());
            let gradients =
                with_matrices(&tensors, |all| kernel.backward(&all[..count], saved, all[count]))?;
            let shaped = |(data, input): (Vec<f32>, &Tensor)| {
                Tensor::from_vec(data, input.shape(), &Device::Cpu)
            };
            gradients.into_iter().zip(&tensors).map(shaped).collect()
        }))
    }
}
