//! Dropout with a rate for each row. Its mask is a hash of a seed and a place, so it is never held.

use candle_core::{DType, Result, Tensor, bail};

use super::{expect_bounds, matrix_shape, row_of};
use crate::cpu::matrix::Matrix;
use crate::cpu::parallel::build_rows;
use crate::cpu::simd::{Simd, dispatch};
use crate::device::launch::{Launch, output, uploaded, uploaded_bounds};
use crate::kernel::{Kernel, Pullback};
use crate::{Kernels, Value};

/// What is dropped together, within one row.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Dropped {
    /// Each entry by itself.
    Entries,
    /// A column, in every line: variational dropout.
    Columns,
    /// All lines that have the same of these keys, one for each line: the dropout of words.
    Lines(Vec<u32>),
}

impl Kernels {
    /// Sets entries to zero, and scales the others up so that the mean stays. Row `i` is the lines
    /// `bounds[i]..bounds[i + 1]`, and `rows[i]` its rate, below 1, and its seed.
    pub fn dropout(
        self,
        x: &Value,
        bounds: &[usize],
        rows: Vec<(f32, u64)>,
        dropped: Dropped,
    ) -> Result<Value> {
        let shape = matrix_shape("dropout", x.tensor())?;
        expect_bounds(bounds, shape.0)?;
        let has_keys = !matches!(&dropped, Dropped::Lines(keys) if keys.len() != shape.0);
        if rows.len() + 1 != bounds.len() || !has_keys {
            bail!("dropout needs a rate for each row, and any key for each line");
        }
        if let Some((rate, _)) = rows.iter().find(|row| !(0.0..1.0).contains(&row.0)) {
            bail!("a dropout rate must be from 0 to below 1, not {rate}");
        }
        if rows.iter().all(|row| row.0 == 0.0) {
            return Ok(x.clone());
        }
        self.apply(Dropout { bounds: bounds.into(), rows, dropped }, &[x], shape)
    }
}

struct Dropout {
    bounds: Vec<usize>,
    rows: Vec<(f32, u64)>,
    dropped: Dropped,
}

impl Dropout {
    fn apply(&self, x: Matrix) -> Vec<f32> {
        build_rows((x.rows(), x.cols()), |line, out| {
            let row = row_of(&self.bounds, line);
            let (first, step) = match &self.dropped {
                Dropped::Entries => (((line - self.bounds[row]) * x.cols()) as u32, 1),
                Dropped::Columns => (0, 1),
                Dropped::Lines(keys) => (keys[line], 0),
            };
            dispatch!(drop_line(x.row(line), out, self.rows[row], first, step));
        })
    }

    fn launch(&self, x: &Tensor) -> Result<Tensor> {
        let (lines, width) = x.dims2()?;
        let words = |&(rate, seed): &(f32, u64)| [rate.to_bits(), seed as u32, (seed >> 32) as u32];
        let rates = uploaded(&Vec::from_iter(self.rows.iter().flat_map(words)), x.device())?;
        let bounds = uploaded_bounds(&self.bounds, x.device())?;
        let (keys, line_step) = match &self.dropped {
            Dropped::Entries => (None, width),
            Dropped::Columns => (None, 0),
            Dropped::Lines(keys) => (Some(uploaded(keys, x.device())?), 0),
        };
        let out = output((lines, width), DType::F32, x.device())?;
        let launch = Launch::new("dropout", lines)?
            .reads([Some(x), Some(&bounds), Some(&rates), keys.as_ref()])?
            .writes([&out])?
            .sizes([self.rows.len(), width, line_step])?;
        // SAFETY: `Kernels::dropout` has checked the bounds, the rates and the keys.
        unsafe { launch.run() }.map(|()| out)
    }
}

#[inline(always)]
fn scramble(mut bits: u32) -> u32 {
    bits = (bits ^ bits >> 16).wrapping_mul(0x85eb_ca6b);
    bits = (bits ^ bits >> 13).wrapping_mul(0xc2b2_ae35);
    bits ^ bits >> 16
}

/// Entry `i` has the place `first + i · step`. The compiler vectorizes this for `S`.
#[inline(always)]
fn drop_line<S: Simd>(
    _: S,
    x: &[f32],
    out: &mut [f32],
    (rate, seed): (f32, u64),
    first: u32,
    step: u32,
) {
    let (below, scale) = ((f64::from(rate) * 2f64.powi(32)) as u32, 1.0 / (1.0 - rate));
    for (index, (out, x)) in out.iter_mut().zip(x).enumerate() {
        let place = first.wrapping_add(index as u32 * step);
        let draw = scramble(scramble(place.wrapping_add(seed as u32)) ^ (seed >> 32) as u32);
        *out = if draw < below { 0.0 } else { x * scale };
    }
}

impl Kernel for Dropout {
    fn plain(&self, inputs: &[Tensor]) -> Result<Tensor> {
        let x = &inputs[0];
        let mask = self.apply(Matrix::new(&vec![1.0; x.elem_count()], x.dim(1)?));
        x * Tensor::from_vec(mask, x.shape(), x.device())?.to_dtype(x.dtype())?
    }

    fn forward(&self, inputs: &[Matrix]) -> Vec<f32> {
        self.apply(inputs[0])
    }

    fn backward(&self, _: &[Matrix], upstream: Matrix) -> Vec<Vec<f32>> {
        vec![self.apply(upstream)]
    }

    fn device(self, inputs: Vec<Tensor>) -> Result<(Tensor, Pullback)> {
        Ok((self.launch(&inputs[0])?, Box::new(move |upstream| Ok(vec![self.launch(upstream)?]))))
    }
}
