//! Self-attention with rotary positions and grouped queries: causal, windowed or bidirectional.

mod device;
mod fused;
mod kv_cache;
mod quantized;
mod rotary;

use candle_core::{Result, Tensor, bail};

pub use self::kv_cache::KvCache;
pub use self::rotary::Rotary;
use super::{expect_bounds, expect_shape, log_softmax, matrix_shape, softcapped};
use crate::cpu::gemm::bf16;
use crate::cpu::matrix::Matrix;
use crate::kernel::{Form, Kernel, Pullback};
use crate::{Kernels, Precision, Value};

/// How attention divides a token's vector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Heads {
    /// The number of query heads.
    pub queries: usize,
    /// The number of key heads, and of value heads. Each serves a run of query heads.
    pub keys: usize,
    /// The entries in one head.
    pub size: usize,
}

impl Heads {
    /// The width of all queries, keys and values together.
    pub fn projected_width(self) -> usize {
        (self.queries + 2 * self.keys) * self.size
    }

    fn group(self) -> usize {
        self.queries / self.keys
    }
}

/// How a family's attention differs from plain causal attention, which is the default.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct AttentionOptions {
    /// Whether a token also sees the later tokens of its row, as in an encoder.
    pub bidirectional: bool,
    /// A sliding window: a token sees only this many tokens up to itself.
    pub window: Option<usize>,
    /// What multiplies the scores, if not 1/√(head size).
    pub scale: Option<f64>,
    /// Soft-capping: the scores go through `cap · tanh(score / cap)`.
    pub softcap: Option<f64>,
}

impl AttentionOptions {
    fn scale(self, heads: Heads) -> f64 {
        self.scale.unwrap_or(1.0 / (heads.size as f64).sqrt())
    }

    /// The first key that the token at `position` sees.
    fn first_key(self, position: usize) -> usize {
        self.window.map_or(0, |window| (position + 1).saturating_sub(window.max(1)))
    }

    /// The end of the keys that the tokens before `end` see, in a row of `length`.
    fn keys_end(self, end: usize, length: usize) -> usize {
        if self.bidirectional { length } else { end }
    }

    /// For a row of `length`: 0 where a query sees a key, and elsewhere −∞.
    fn mask(self, length: usize, like: &Tensor) -> Result<Tensor> {
        let line = |query: usize| {
            let seen = self.first_key(query)..self.keys_end(query + 1, length);
            (0..length).map(move |key| if seen.contains(&key) { 0.0 } else { f32::NEG_INFINITY })
        };
        let mask = Tensor::from_iter((0..length).flat_map(line), like.device())?;
        mask.reshape((length, length))?.to_dtype(like.dtype())
    }
}

impl Kernels {
    /// Lets each token attend to itself and the earlier tokens of its row.
    ///
    /// A line of `projected` holds all query heads, then all key heads, then all value heads.
    /// Row `i` is the lines `bounds[i]..bounds[i + 1]`.
    pub fn attention(
        self,
        projected: &Value,
        bounds: &[usize],
        heads: Heads,
        rotary: &Rotary,
    ) -> Result<Value> {
        self.attention_with(projected, bounds, heads, rotary, AttentionOptions::default())
    }

    /// The same with other `options`.
    pub fn attention_with(
        self,
        projected: &Value,
        bounds: &[usize],
        heads: Heads,
        rotary: &Rotary,
        options: AttentionOptions,
    ) -> Result<Value> {
        self.attend(projected, Attention::new(self, bounds, heads, rotary, options))
    }

    /// Causal attention for rows that share their first tokens, which then exist only once. Row `i` is
    /// `lines[bounds[i]..bounds[i + 1]]`: any lines that earlier rows start with, then the next new ones.
    pub fn attention_with_prefixes(
        self,
        projected: &Value,
        (lines, bounds): (&[u32], &[usize]),
        heads: Heads,
        rotary: &Rotary,
        options: AttentionOptions,
    ) -> Result<Value> {
        expect_bounds(bounds, lines.len())?;
        let mut attention = Attention::new(self, bounds, heads, rotary, options);
        // Where each line of `projected` first occurs.
        let mut places = Vec::new();
        for (row, first) in bounds.windows(2).zip(&mut attention.firsts) {
            let own = &lines[row[0]..row[1]];
            *first = own.partition_point(|&line| (line as usize) < places.len());
            places.extend((row[0] + *first..row[1]).map(|place| place as u32));
        }
        let is_in_order =
            places.iter().zip(0..).all(|(&place, line)| lines[place as usize] == line);
        if !is_in_order || places.len() != projected.tensor().dim(0)? || options.bidirectional {
            bail!(
                "rows with shared prefixes must be causal, and bring in all lines in their order"
            );
        }
        self.embedding(&self.attend(&self.embedding(projected, lines)?, attention)?, &places)
    }

    fn attend(self, projected: &Value, mut attention: Attention) -> Result<Value> {
        let Attention { heads, options, .. } = attention;
        let (tokens, _) = matrix_shape("attention", projected.tensor())?;
        if heads.keys == 0 || heads.queries == 0 || !heads.queries.is_multiple_of(heads.keys) {
            bail!("{} query heads cannot share {} key heads", heads.queries, heads.keys);
        }
        expect_shape("attention's input", projected.tensor(), &[tokens, heads.projected_width()])?;
        expect_bounds(&attention.bounds, tokens)?;
        attention.rotary.check(attention.longest_row(), heads.size)?;
        let mut form = self.form([projected.tensor()]);
        if form == Form::Fused && projected.is_tracked() {
            attention.precision = Precision::F32;
            // The fused backward pass has no soft-capping.
            form = if options.softcap.is_some() { Form::Plain } else { form };
        }
        form.apply(attention, &[projected], (tokens, heads.queries * heads.size))
    }
}

struct Attention {
    bounds: Vec<usize>,
    /// For each row, the first position whose result is wanted. Earlier ones may be left at zero.
    firsts: Vec<usize>,
    heads: Heads,
    rotary: Rotary,
    options: AttentionOptions,
    precision: Precision,
}

impl Attention {
    fn new(
        kernels: Kernels,
        bounds: &[usize],
        heads: Heads,
        rotary: &Rotary,
        options: AttentionOptions,
    ) -> Self {
        Self {
            bounds: bounds.to_vec(),
            firsts: vec![0; bounds.len().saturating_sub(1)],
            heads,
            rotary: rotary.clone(),
            options,
            precision: kernels.precision,
        }
    }

    fn longest_row(&self) -> usize {
        self.bounds.windows(2).map(|row| row[1] - row[0]).max().unwrap_or(0)
    }

    /// The reference implementation for one row.
    fn plain_row(&self, projected: &Tensor) -> Result<Tensor> {
        let Heads { queries, keys, size } = self.heads;
        let (length, device) = (projected.dim(0)?, projected.device());
        let all = projected.reshape((length, (), size))?.transpose(0, 1)?.contiguous()?; // [heads, length, size]
        let pick = |first: usize, group: usize| {
            let heads: Vec<u32> = (0..queries).map(|head| (first + head / group) as u32).collect();
            all.index_select(&Tensor::new(heads, device)?, 0)
        };
        let q = self.rotary.plain(&pick(0, 1)?, 0)?;
        let k = self.rotary.plain(&pick(queries, self.heads.group())?, 0)?;
        let v = pick(queries + keys, self.heads.group())?;
        let scores = (q.matmul(&k.t()?)? * self.options.scale(self.heads))?; // [queries, length, length]
        let scores = softcapped(scores, self.options.softcap)?;
        let weights =
            log_softmax(&scores.broadcast_add(&self.options.mask(length, &scores)?)?)?.exp()?;
        weights.matmul(&v)?.transpose(0, 1)?.reshape((length, queries * size))
    }
}

impl Kernel for Attention {
    fn plain(&self, inputs: &[Tensor]) -> Result<Tensor> {
        let row = |row: &[usize]| self.plain_row(&inputs[0].narrow(0, row[0], row[1] - row[0])?);
        Tensor::cat(&self.bounds.windows(2).map(row).collect::<Result<Vec<_>>>()?, 0)
    }

    fn forward(&self, inputs: &[Matrix]) -> Vec<f32> {
        let is_narrow = match self.precision {
            Precision::F32 => false,
            Precision::Bf16 => bf16::is_available(),
            Precision::Int8 => true,
        };
        match is_narrow && self.options.softcap.is_none() {
            true => quantized::forward(self, inputs[0]),
            false => fused::forward(self, inputs[0]),
        }
    }

    fn backward(&self, inputs: &[Matrix], upstream: Matrix) -> Vec<Vec<f32>> {
        vec![fused::backward(self, inputs[0], upstream)]
    }

    fn device(self, inputs: Vec<Tensor>) -> Result<(Tensor, Pullback)> {
        match self.heads.size <= device::WIDEST {
            true => device::attend(self, &inputs[0]),
            false => self.by_formula(inputs),
        }
    }
}
