//! Looks up token vectors.

use candle_core::{DType, Result, Tensor, bail};

use super::{expect_ids, matrix_shape};
use crate::cpu::matrix::Matrix;
use crate::cpu::parallel::{build_flat, build_rows};
use crate::device::launch::uploaded;
use crate::device::matrices::Groups;
use crate::kernel::{Kernel, Pullback};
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

    fn device(self, inputs: Vec<Tensor>) -> Result<(Tensor, Pullback)> {
        let table = inputs[0].contiguous()?;
        let out = table.index_select(&uploaded(&self.0, table.device())?, 0)?;
        let shape = table.shape().clone();
        let pullback = move |upstream: &Tensor| {
            let d_table = Tensor::zeros(shape, DType::F32, upstream.device())?;
            // SAFETY: there is a line of `upstream` for each id, and one of the table for its value.
            unsafe { self.by_id(upstream)?.sum_into(upstream, &d_table) }.map(|()| vec![d_table])
        };
        Ok((out, Box::new(pullback)))
    }
}

impl Embedding {
    /// The tokens, grouped by their id. candle's `index_add` would take them one after another.
    fn by_id(&self, like: &Tensor) -> Result<Groups> {
        let id = |token: &u32| self.0[*token as usize];
        let mut order = Vec::from_iter(0..self.0.len() as u32);
        order.sort_by_key(id);
        let mut bounds = vec![0];
        let mut targets = Vec::new();
        for group in order.chunk_by(|a, b| id(a) == id(b)) {
            bounds.push(bounds[targets.len()] + group.len() as u32);
            targets.push(id(&group[0]));
        }
        let upload = |words: &[u32]| uploaded(words, like.device()).map(Some);
        Ok(Groups {
            count: targets.len(),
            bounds: upload(&bounds)?,
            order: upload(&order)?,
            targets: upload(&targets)?,
            ..Groups::default()
        })
    }
}
