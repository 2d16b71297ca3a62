//! A language model: its weights, and how it is computed.

mod passes;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use candle_core::{DType, Device, Tensor};
use tokensift_bilevel::{Params, Ranks, normal};
use tokensift_datasets::generator;
use tokensift_kernels::{Gpu, Kernels, Packed};

use crate::architecture::HEAD;
use crate::{Batch, Config, Result};

/// The default limits on a micro-batch, in tokens and in the memory of its activations.
const MICRO_BATCH_TOKENS: usize = 4096;
pub(crate) const ACTIVATION_BUDGET: usize = 2 << 30;
const GPU_MICRO_BATCH_TOKENS: usize = 1 << 16;

impl Config {
    /// The most tokens in a micro-batch on the CPU, unless one row has more.
    pub fn micro_batch_tokens(&self) -> usize {
        MICRO_BATCH_TOKENS.min(ACTIVATION_BUDGET / self.architecture.activation_bytes())
    }

    /// Roughly the memory of the activations of a micro-batch, out of `tokens` tokens in rows of
    /// `length`: in training, and without gradients.
    pub fn micro_batch_bytes(&self, tokens: f64, length: f64) -> [f64; 2] {
        let tokens = tokens.min(self.micro_batch_tokens() as f64).max(length);
        let all = tokens * self.architecture.activation_bytes() as f64;
        let layers = self.architecture.layers;
        let layer = all / layers as f64;
        let inputs = tokens * (layers * self.width() * size_of::<f32>()) as f64;
        [layer + if all > ACTIVATION_BUDGET as f64 { inputs } else { all }, layer]
    }
}

/// An architecture with weights. A clone is cheap, and training one leaves the other as it was.
#[derive(Clone, Debug)]
pub struct Model {
    config: Config,
    params: Params,
    kernels: Kernels,
    micro_batch_tokens: usize,
    activation_budget: usize,
    ranks: Ranks,
    /// The rates and the seed.
    dropout: Option<([f32; 4], u64)>,
    /// Its matrices in a narrow precision, from their first use without gradients until they change.
    packed: Arc<OnceLock<HashMap<String, Packed>>>,
}

impl Model {
    /// Draws normal matrices, with zero biases and unit gains.
    pub fn new(config: Config, seed: u64, device: &Device) -> Result<Self> {
        let deviation = config.architecture.init_deviation;
        let initial = |name: &str, shape: &[usize]| match shape {
            [_, _] => normal(shape, deviation, &mut generator(seed, name, &[]), device),
            _ if name.ends_with("bias") => Tensor::zeros(shape, DType::F32, device),
            _ => Tensor::ones(shape, DType::F32, device),
        };
        let slots = config.architecture.layout().into_iter();
        let params = slots.map(|slot| Ok((slot.name.clone(), initial(&slot.name, &slot.shape())?)));
        Ok(Self::from_parts(config, params.collect::<Result<_>>()?))
    }

    /// Joins an architecture and its weights.
    pub fn from_parts(config: Config, params: Params) -> Self {
        // A GPU needs large micro-batches to be busy. Their activations and logits get a quarter of it.
        let gpu = params.iter().next().and_then(|(_, tensor)| Gpu::of(tensor.device()).ok()?);
        let activation_budget = gpu.as_ref().map_or(ACTIVATION_BUDGET, |gpu| gpu.memory / 4);
        let logit_bytes = config.vocabulary_size() * size_of::<f32>();
        let fitting = activation_budget / (config.architecture.activation_bytes() + logit_bytes);
        let micro_batch_tokens = match gpu {
            Some(_) => fitting.min(GPU_MICRO_BATCH_TOKENS),
            None => config.micro_batch_tokens(),
        };
        Self {
            config,
            params,
            kernels: Kernels::FUSED,
            micro_batch_tokens,
            activation_budget,
            ranks: Ranks::default(),
            dropout: None,
            packed: Arc::default(),
        }
    }

    /// The same model with other weights.
    pub fn with_params(&self, params: Params) -> Self {
        Self {
            params,
            config: self.config.clone(),
            ranks: self.ranks.clone(),
            packed: Arc::default(),
            ..*self
        }
    }

    /// The same model, data parallel over `ranks`. Each is given the whole batch, and gets the
    /// losses and the gradient of the whole batch, so what is built on those need not know of them.
    pub fn with_ranks(self, ranks: Ranks) -> Self {
        Self { ranks, ..self }
    }

    /// The same model with dropout at `rates`, with masks that `seed` decides.
    pub(crate) fn with_dropout(self, rates: [f32; 4], seed: u64) -> Self {
        Self { dropout: Some((rates, seed)), ..self }
    }

    /// The processes that compute it.
    pub fn ranks(&self) -> &Ranks {
        &self.ranks
    }

    /// The same model on another form or precision of the kernels.
    pub fn with_kernels(self, kernels: Kernels) -> Self {
        Self { kernels, packed: Arc::default(), ..self }
    }

    /// The same model for token weights of which many are zero: see [`Kernels::with_sparse_losses`].
    pub fn with_sparse_losses(self) -> Self {
        Self { kernels: self.kernels.with_sparse_losses(), ..self }
    }

    /// The same model with another limit on the tokens of a micro-batch. A larger batch is split, and
    /// its gradients are accumulated.
    pub fn with_micro_batch_tokens(self, micro_batch_tokens: usize) -> Self {
        Self { micro_batch_tokens, ..self }
    }

    /// The same model with another memory budget, in bytes, for a micro-batch's activations. Beyond it,
    /// activation checkpointing keeps only each layer's input, and recomputes the rest.
    pub fn with_activation_budget(self, activation_budget: usize) -> Self {
        Self { activation_budget, ..self }
    }

    pub(crate) fn micro_batch_tokens(&self) -> usize {
        self.micro_batch_tokens
    }

    /// The architecture.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The weights.
    pub fn params(&self) -> &Params {
        &self.params
    }

    /// The weights, for an optimizer.
    pub fn params_mut(&mut self) -> &mut Params {
        self.packed = Arc::default();
        &mut self.params
    }

    /// The weights without the output layer.
    pub fn trunk_params(&self) -> impl Iterator<Item = (String, Tensor)> {
        let trunk = self.params.iter().filter(|(name, _)| *name != HEAD);
        trunk.map(|(name, tensor)| (name.into(), tensor.clone()))
    }

    pub(crate) fn head(&self) -> Result<&Tensor> {
        Ok(self.params.get(self.config.architecture.head())?)
    }

    /// Where the weights are.
    pub fn device(&self) -> &Device {
        self.params.iter().next().map_or(&Device::Cpu, |(_, tensor)| tensor.device())
    }

    /// Cuts `batch` into micro-batches, each with its place among the batch's tokens.
    pub fn micro_batches<'a>(
        &self,
        batch: &'a Batch,
    ) -> impl Iterator<Item = (Range<usize>, Batch)> + use<'a> {
        batch.pieces(self.micro_batch_tokens)
    }
}
