//! Weights that are packed for the matrix multiply once, for a model that only scores.

use candle_core::{Device, Result, Tensor};

use super::activation::Activate;
use super::matrix_shape;
use crate::cpu::gemm::{Panels, multiply_block, task_rows};
use crate::cpu::matrix::Matrix;
use crate::cpu::parallel::build_blocks;
use crate::cpu::quantized::{DEEPEST, Tokens, Weights};
use crate::cpu::simd::{Simd, dispatch, update};
use crate::cpu::storage::with_matrices;
use crate::kernel::Form;
use crate::{Fusion, Kernels, Precision, Value};

/// A layer's weight in the layout and precision that its kernels read. It has no gradient.
pub struct Packed {
    /// `[out, in]`
    pub(super) shape: (usize, usize),
    pub(super) storage: Storage,
}

impl std::fmt::Debug for Packed {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "Packed{:?}", self.shape)
    }
}

pub(super) enum Storage {
    Fused(FusedWeight),
    /// The other forms read a tensor as it is.
    Tensor(Tensor),
}

pub(super) enum FusedWeight {
    Floats(Panels),
    Quantized(Weights),
}

impl FusedWeight {
    fn new(weight: Matrix, precision: Precision) -> Self {
        match precision {
            Precision::Int8 if weight.cols() <= DEEPEST => Self::Quantized(Weights::new(weight)),
            _ => Self::Floats(Panels::in_precision(weight.transposed(), precision)),
        }
    }

    /// `activate(x) · weightᵀ + bias` into a `block` of zeros, on this thread.
    fn multiply(
        &self,
        x: Matrix,
        activate: Option<Activate>,
        bias: Option<&[f32]>,
        block: &mut [f32],
    ) {
        let mut active = Vec::new();
        let weights = match self {
            Self::Quantized(weights) => weights,
            Self::Floats(panels) => {
                let x = activate.map_or(x, |activate| activate.on_block(x, &mut active));
                return multiply_block(x, panels, bias, block);
            }
        };
        let mut tokens = Tokens::with_capacity(x.rows(), x.cols());
        for token in 0..x.rows() {
            let line = x.slice_rows(token..token + 1);
            tokens.push(
                activate.map_or(line, |activate| activate.on_block(line, &mut active)).row(0),
            );
        }
        let outputs = block.len() / x.rows();
        weights.multiply(&tokens, 0..outputs, bias, block, outputs);
    }
}

#[inline(always)]
fn add<S: Simd>(simd: S, block: &mut [f32], residual: &[f32]) {
    update!(simd, block, [residual], |y, [residual]| y + residual);
}

impl Kernels {
    /// Packs a `weight` of `[out, in]` for these kernels.
    pub fn pack(self, weight: &Tensor) -> Result<Packed> {
        let shape = matrix_shape("packing", weight)?;
        let pack = |own: &[Matrix]| FusedWeight::new(own[0], self.precision);
        let storage = match self.form([weight]) {
            Form::Fused => Storage::Fused(with_matrices(std::slice::from_ref(weight), pack)?),
            _ => Storage::Tensor(weight.clone()),
        };
        Ok(Packed { shape, storage })
    }

    /// [`Kernels::linear_with`] for a packed `weight`, and without gradients.
    pub fn packed_linear(
        self,
        x: &Value,
        weight: &Packed,
        bias: Option<&Value>,
        fusion: Fusion,
    ) -> Result<Value> {
        let fused = match &weight.storage {
            Storage::Fused(fused) => fused,
            Storage::Tensor(weight) => {
                return self.linear_with(x, &Value::constant(weight.clone()), bias, fusion);
            }
        };
        let shape = fusion.check(x, weight.shape, bias)?;
        let inputs = [x].into_iter().chain(bias).chain(fusion.residual);
        let inputs = Vec::from_iter(inputs.map(Value::tensor).cloned());
        let [has_bias, has_residual] = [bias, fusion.residual].map(|own| own.is_some());
        let activate = fusion.activate;
        let (data, _) = with_matrices(&inputs, |inputs| {
            build_blocks(shape, task_rows(shape.0), |lines, block| {
                let x = inputs[0].slice_rows(lines.clone());
                fused.multiply(x, activate, has_bias.then(|| inputs[1].data()), block);
                if has_residual {
                    dispatch!(add(block, inputs[inputs.len() - 1].slice_rows(lines).data()));
                }
            })
        })?;
        Ok(Value::constant(Tensor::from_vec(data, shape, &Device::Cpu)?))
    }
}
