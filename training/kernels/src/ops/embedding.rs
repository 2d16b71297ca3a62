//! Looks up token vectors.

use candle_core::{Result, Tensor, bail};

use super::{expect_ids, matrix_shape};
use crate::cpu::matrix::Matrix;
use crate::cpu::parallel::{build_flat, build_rows};
use crate::kernel::Kernel;
use crate::{Kernels, Value};

impl Kernels {
    /// The lines `ids` of `table`, which is `[vocabulary, width]`.
    pub fn embedding(self, table: &Value, ids: &[u32]) -> Result<Value> {
        let (vocabulary, width) = matrix_shape("embedding", table.tensor())?;
        expect_ids(ids, vocabulary)?;
        if ids.is_empty() {
            bail!("embedding needs at least one token");
        }
        self.apply(Embedding(ids.to_vec()), &[table], (ids.len(), width))
    }
}

struct Embedding(Vec<u32>);

impl Kernel for Embedding {
    fn plain(&self, inputs: &[Tensor]) -> Result<Tensor> {
        inputs[0].index_select(&Tensor::new(self.0.as_slice(), inputs[0].device())?, 0)
    }

    fn forward(&self, inputs: &[Matrix]) -> Vec<f32> {
        let table = inputs[0];
        let copy =
            |token: usize, out: &mut [f32]| out.copy_from_slice(table.row(self.0[token] as usize));
        build_rows((self.0.len(), table.cols()), copy)
    }

    fn backward(&self, inputs: &[Matrix], upstream: Matrix) -> Vec<Vec<f32>> {
        let width = upstream.cols();
        let mut table = build_flat(inputs[0].data().len(), |_, _| {});
        for (token, &id) in self.0.iter().enumerate() {
            let line = &mut table[id as usize * width..][..width];
            line.iter_mut().zip(upstream.row(token)).for_each(|(total, entry)| *total += entry);
        }
        vec![table]
    }
}
