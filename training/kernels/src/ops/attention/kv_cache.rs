//! Attention for one new token at a time, over a KV cache.

use candle_core::{Result, Tensor};
use rayon::prelude::*;

use super::{AttentionOptions, Heads, Rotary};
use crate::ops::{expect_shape, log_softmax, softcapped};

/// The KV cache of one layer and one row: its keys and values so far. It has no backward pass.
pub struct KvCache {
    heads: Heads,
    options: AttentionOptions,
    /// Both `[key heads, length, size]`. The keys have their rotary embedding.
    keys: Tensor,
    values: Tensor,
}

/// Queries, keys and values, each `[heads, length, size]`, of tokens from the position `first` on.
fn split(projected: &Tensor, heads: Heads, rotary: &Rotary, first: usize) -> Result<[Tensor; 3]> {
    let (Heads { queries, keys, size }, length) = (heads, projected.dim(0)?);
    expect_shape("attention's input", projected, &[length, heads.projected_width()])?;
    rotary.check(first + length, size)?;
    let all = projected.reshape((length, (), size))?.transpose(0, 1)?.contiguous()?;
    let rotated = rotary.plain(&all.narrow(0, 0, queries + keys)?, first)?;
    let values = all.narrow(0, queries + keys, keys)?;
    Ok([rotated.narrow(0, 0, queries)?, rotated.narrow(0, queries, keys)?, values])
}

impl KvCache {
    /// Caches a whole row, given as to [`crate::Kernels::attention`].
    pub fn new(projected: &Tensor, heads: Heads, rotary: &Rotary) -> Result<Self> {
        let [_, keys, values] = split(projected, heads, rotary, 0)?;
        Ok(Self { heads, options: AttentionOptions::default(), keys, values })
    }

    /// The same cache for the attention of [`crate::Kernels::attention_with`].
    pub fn with_options(self, options: AttentionOptions) -> Self {
        Self { options, ..self }
    }

    /// Adds line `i` of `projected` to `rows[i]`, and returns what attention gives for those tokens.
    pub fn extend(rows: Vec<&mut Self>, projected: &Tensor, rotary: &Rotary) -> Result<Tensor> {
        let attend = |(line, cache): (usize, &mut Self)| {
            cache.attend(&projected.narrow(0, line, 1)?, rotary)
        };
        // candle may give each thread a CUDA stream of its own, and nothing orders those.
        let lines: Result<Vec<_>> = match projected.device().is_cpu() {
            true => rows.into_par_iter().enumerate().map(attend).collect(),
            false => rows.into_iter().enumerate().map(attend).collect(),
        };
        Tensor::cat(&lines?, 0)
    }

    fn attend(&mut self, line: &Tensor, rotary: &Rotary) -> Result<Tensor> {
        let heads = self.heads;
        let [queries, key, value] = split(line, heads, rotary, self.keys.dim(1)?)?;
        self.keys = Tensor::cat(&[&self.keys, &key], 1)?;
        self.values = Tensor::cat(&[&self.values, &value], 1)?;
        let length = self.keys.dim(1)?;
        let first = self.options.first_key(length - 1);
        let seen = |all: &Tensor| all.narrow(1, first, length - first)?.contiguous();
        let queries = queries.reshape((heads.keys, heads.group(), heads.size))?;
        let scores = (queries * self.options.scale(heads))?.matmul(&seen(&self.keys)?.t()?)?;
        let weights = log_softmax(&softcapped(scores, self.options.softcap)?)?.exp()?; // [key heads, group, seen]
        weights.matmul(&seen(&self.values)?)?.reshape((1, ()))
    }
}
