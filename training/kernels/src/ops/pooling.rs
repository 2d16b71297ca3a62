//! Averages over the tokens of each row.

use candle_core::{DType, Result, Tensor};

use super::{expect_bounds, matrix_shape, row_of};
use crate::cpu::matrix::Matrix;
use crate::cpu::parallel::{build_blocks, build_rows, sum_vectors};
use crate::device::launch::{output, uploaded, uploaded_bounds};
use crate::device::matrices::Groups;
use crate::kernel::{Kernel, Pullback};
use crate::{Kernels, Value};

impl Kernels {
    /// The mean line of each row, where row `i` is the lines `bounds[i]..bounds[i + 1]` of `x`.
    pub fn mean_pool(self, x: &Value, bounds: &[usize]) -> Result<Value> {
        let (tokens, width) = matrix_shape("pooling", x.tensor())?;
        expect_bounds(bounds, tokens)?;
        self.apply(MeanPool(bounds.to_vec()), &[x], (bounds.len() - 1, width))
    }
}

struct MeanPool(Vec<usize>);

impl Kernel for MeanPool {
    fn plain(&self, inputs: &[Tensor]) -> Result<Tensor> {
        let mean = |row: &[usize]| inputs[0].narrow(0, row[0], row[1] - row[0])?.mean(0);
        Tensor::stack(&self.0.windows(2).map(mean).collect::<Result<Vec<_>>>()?, 0)
    }

    fn forward(&self, inputs: &[Matrix]) -> Vec<f32> {
        let x = inputs[0];
        let (means, _) = build_blocks((self.0.len() - 1, x.cols()), 1, |row, out| {
            let tokens = self.0[row.start]..self.0[row.end];
            let count = tokens.len() as f32;
            let total = sum_vectors(x.cols(), tokens.map(|token| x.row(token)));
            out.iter_mut().zip(total).for_each(|(out, total)| *out = total / count);
        });
        means
    }

    fn backward(&self, inputs: &[Matrix], upstream: Matrix) -> Vec<Vec<f32>> {
        vec![build_rows((inputs[0].rows(), inputs[0].cols()), |token, out| {
            let row = row_of(&self.0, token);
            let count = (self.0[row + 1] - self.0[row]) as f32;
            out.iter_mut().zip(upstream.row(row)).for_each(|(out, entry)| *out = entry / count);
        })]
    }

    fn device(self, inputs: Vec<Tensor>) -> Result<(Tensor, Pullback)> {
        let x = &inputs[0];
        let count = self.0.len() - 1;
        let bounds = Some(uploaded_bounds(&self.0, x.device())?);
        let means = output((count, x.dim(1)?), DType::F32, x.device())?;
        // SAFETY: the bounds have been checked, and there is a mean for each row.
        unsafe {
            Groups { count, bounds, averaged: true, ..Groups::default() }.sum_into(x, &means)
        }?;
        let pullback = move |upstream: &Tensor| {
            let lengths = self.0.windows(2).map(|row| row[1] - row[0]);
            let rows = lengths.clone().zip(0..).flat_map(|(length, row)| vec![row; length]);
            let lengths =
                Tensor::from_iter(lengths.map(|length| length as f32), upstream.device())?;
            let shares = upstream.broadcast_div(&lengths.unsqueeze(1)?)?;
            Ok(vec![shares.index_select(&uploaded(&Vec::from_iter(rows), shares.device())?, 0)?])
        };
        Ok((means, Box::new(pullback)))
    }
}
