//! A language model's losses and gradients on batches of any size.

use std::ops::Range;

use candle_core::{DType, Device, Tensor};
use tokensift_bilevel::{BoundParams, Params, Ranks, normal};
use tokensift_datasets::generator;
use tokensift_kernels::{Divergence, Gpu, Kernels, Teacher, Value, to_host};

use crate::architecture::HEAD;
use crate::decoder::Decoder;
use crate::{Affine, Batch, Config, Dropout, Result};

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
        }
    }

    /// The same model with other weights.
    pub fn with_params(&self, params: Params) -> Self {
        Self { params, config: self.config.clone(), ranks: self.ranks.clone(), ..*self }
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
        Self { kernels, ..self }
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

    /// The loss of each of `targets` after its line of `hidden`.
    pub(crate) fn output_losses(
        &self,
        hidden: &Tensor,
        targets: &[u32],
        kernels: Kernels,
    ) -> Result<Tensor> {
        let softcap = self.config.architecture.logit_softcap;
        Ok(kernels.packed_losses(hidden, &kernels.pack(self.head()?)?, targets, softcap)?)
    }

    /// Fails if its logits are more than the product that training and distillation take them for.
    fn check_uncapped(&self) -> Result<()> {
        let cause =
            format!("{} can only score: it cannot be trained or distilled", self.config.family());
        if self.config.is_trainable() { Ok(()) } else { Err(candle_core::Error::msg(cause).into()) }
    }

    /// The last hidden states under `weights`, with all of `batch` as one micro-batch.
    pub fn hidden(&self, weights: &BoundParams, batch: &Batch) -> Result<Value> {
        let decoder = Decoder::new(&self.config.architecture, self.kernels, weights);
        let bytes = batch.tokens().len() * decoder.architecture.activation_bytes();
        let dropout = self.dropout.map(|(rates, seed)| Dropout::new(batch, seed, |_| rates));
        let decoder = Decoder { dropout: dropout.as_ref(), ..decoder };
        Ok(decoder.hidden(batch, bytes > self.activation_budget)?)
    }

    /// The mean loss of one micro-batch under `weights`, with other linear layers and any dropout.
    pub fn mean_loss_with(
        &self,
        weights: &BoundParams,
        batch: &Batch,
        affine: Affine,
        dropout: Option<&Dropout>,
    ) -> Result<Value> {
        let decoder = Decoder::new(&self.config.architecture, self.kernels, weights);
        let hidden = Decoder { dropout, affine: Some(affine), ..decoder }.hidden(batch, false)?;
        let shares = Batch::mean_weights(&batch.predicted_on(self.device())?)?;
        Forward { model: self, weights: weights.clone(), batch, hidden }.weighted(&shares, None)
    }

    /// The rows of `batch` that this process computes, with their place among its tokens.
    fn share(&self, batch: &Batch) -> (Range<usize>, Batch) {
        batch.cut(self.ranks.share(batch.ids().len()))
    }

    /// What `compute` makes of each micro-batch of `batch`, concatenated. Without rows that is empty.
    pub fn over_micro_batches(
        &self,
        batch: &Batch,
        compute: impl Fn(&Batch) -> Result<Tensor>,
    ) -> Result<Tensor> {
        let results = self.micro_batches(batch).map(|(_, part)| compute(&part));
        match &results.collect::<Result<Vec<_>>>()?[..] {
            [] => Ok(Tensor::zeros(0, DType::F64, self.device())?),
            results => Ok(Tensor::cat(results, 0)?),
        }
    }

    /// Each token's loss in nats, in f64 and on the device.
    pub fn losses(&self, batch: &Batch) -> Result<Tensor> {
        let (place, own) = self.share(batch);
        let losses = self.over_micro_batches(&own, |part| {
            self.forward(self.params.constants(), part)?.losses()
        })?;
        Ok(self.ranks.gather(losses, place.start, batch.tokens().len())?)
    }

    /// Each token's loss in nats.
    pub fn token_losses(&self, batch: &Batch) -> Result<Vec<f64>> {
        Ok(to_host(&[&self.losses(batch)?])?)
    }

    /// This model's predictions on `batch`, to be distilled into another model. The divergence
    /// counts as `weight` times the mean over rows of its mean over their predicted tokens. Both
    /// models must have the same ranks.
    pub fn teach(&self, batch: &Batch, weight: f64, divergence: Divergence) -> Result<Teacher> {
        self.check_uncapped()?;
        let (_, own) = self.share(batch);
        let hidden = self.over_micro_batches(&own, |part| {
            Ok(self.hidden(&self.params.constants(), part)?.tensor().clone())
        })?;
        let weigh = |share: f64| (share * weight / batch.ids().len() as f64) as f32;
        Ok(Teacher {
            hidden,
            head: self.head()?.clone(),
            divergence,
            weights: shift_left(own.row_shares().1).into_iter().map(weigh).collect(),
        })
    }

    /// Σₜ `weights[t]` · lossₜ, plus the divergence from `teacher`, as a scalar in f64, and the
    /// gradient of that.
    pub fn gradient(
        &self,
        batch: &Batch,
        weights: &Tensor,
        teacher: Option<&Teacher>,
    ) -> Result<(Tensor, Params)> {
        if batch.ids().is_empty() {
            return Err(candle_core::Error::msg("a batch needs at least one row").into());
        }
        let (share, own) = self.share(batch);
        let mut total = None::<(Tensor, Params)>;
        for (place, part) in self.micro_batches(&own) {
            let lines: Vec<u32> = (place.start as u32..place.end as u32).collect();
            let teacher = teacher.map(|teacher| teacher.select(&lines)).transpose()?;
            let weights = weights.narrow(0, share.start + place.start, place.len())?;
            let forward = self.forward(self.params.variables(), &part)?;
            let (loss, gradient) = forward.backward(&weights, teacher.as_ref())?;
            total = Some(match total {
                None => (loss, gradient),
                Some((losses, sum)) => ((losses + loss)?, sum.plus(gradient)?),
            });
        }
        let (loss, gradient) = match total {
            Some(total) => total,
            None => (Tensor::new(0f64, self.device())?, self.params.scale(0.0)?),
        };
        Ok(self.ranks.sum(loss, gradient)?)
    }

    /// The mean loss of the predicted tokens, and its gradient.
    pub fn mean_gradient(&self, batch: &Batch) -> Result<(Tensor, Params)> {
        self.gradient(batch, &Batch::mean_weights(&batch.predicted_on(self.device())?)?, None)
    }

    /// As [`Model::gradient`], with weights that `weigh` derives from the tokens' losses. When the
    /// batch is one micro-batch, the same forward pass serves both.
    pub fn gradient_after_scoring(
        &self,
        batch: &Batch,
        weigh: impl FnOnce(&Tensor) -> Result<Tensor>,
    ) -> Result<(Tensor, Params)> {
        let (place, own) = self.share(batch);
        if self.micro_batches(&own).count() != 1 {
            return self.gradient(batch, &weigh(&self.losses(batch)?)?, None);
        }
        let forward = self.forward(self.params.variables(), &own)?;
        let losses = self.ranks.gather(forward.losses()?, place.start, batch.tokens().len())?;
        let weights = weigh(&losses)?.narrow(0, place.start, place.len())?;
        let (loss, gradient) = forward.backward(&weights, None)?;
        Ok(self.ranks.sum(loss, gradient)?)
    }

    fn forward<'a>(&'a self, weights: BoundParams, batch: &'a Batch) -> Result<Forward<'a>> {
        Ok(Forward { model: self, hidden: self.hidden(&weights, batch)?, weights, batch })
    }
}

/// Moves entry t + 1 to t, since the hidden state at t is what predicts token t + 1.
fn shift_left<T: Default>(per_token: impl IntoIterator<Item = T>) -> Vec<T> {
    per_token.into_iter().skip(1).chain([T::default()]).collect()
}

/// The forward pass over a micro-batch, up to the output layer.
struct Forward<'a> {
    model: &'a Model,
    weights: BoundParams,
    batch: &'a Batch,
    hidden: Value,
}

impl Forward<'_> {
    fn head(&self) -> Result<&Value> {
        Ok(self.weights.get(self.model.config.architecture.head())?)
    }

    fn targets(&self) -> Vec<u32> {
        shift_left(self.batch.tokens().iter().copied())
    }

    /// `values` with zero at the start of each row, which nothing predicts.
    fn without_starts(&self, values: &Tensor) -> Result<Tensor> {
        let follows = self.batch.rows().flat_map(|row| (0..row.len()).map(|at| u8::from(at > 0)));
        Ok(Tensor::from_iter(follows, values.device())?
            .where_cond(values, &values.zeros_like()?)?)
    }

    fn losses(&self) -> Result<Tensor> {
        let losses =
            self.model.output_losses(self.hidden.tensor(), &self.targets(), self.model.kernels)?;
        self.without_starts(&losses.roll(1, 0)?)
    }

    fn weighted(&self, weights: &Tensor, teacher: Option<&Teacher>) -> Result<Value> {
        self.model.check_uncapped()?;
        let weights = self.without_starts(weights)?.roll(-1, 0)?;
        let kernels = self.model.kernels;
        Ok(kernels.weighted_loss(&self.hidden, self.head()?, &self.targets(), &weights, teacher)?)
    }

    fn backward(self, weights: &Tensor, teacher: Option<&Teacher>) -> Result<(Tensor, Params)> {
        let loss = self.weighted(weights, teacher)?;
        Ok((loss.tensor().to_dtype(DType::F64)?, self.weights.gradient(&loss)?))
    }
}
