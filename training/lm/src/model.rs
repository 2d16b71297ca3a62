//! A language model's losses and gradients on batches of any size.

use std::ops::Range;

use candle_core::{DType, Device, Tensor};
use tokensift_bilevel::{Bound, Params, Ranks, normal};
use tokensift_datasets::generator;
use tokensift_kernels::{Divergence, Kernels, Teacher, Value, to_host};

use crate::layout::HEAD;
use crate::qwen2::Qwen2;
use crate::{Affine, Batch, Config, Dropout, Result};

/// The default limits on one pass, in tokens and in the memory of its activations.
const PASS_TOKENS: usize = 4096;
const PASS_BYTES: usize = 2 << 30;

impl Config {
    /// The most tokens in a pass on the CPU, unless one row has more.
    fn pass_tokens(&self) -> usize {
        PASS_TOKENS.min(PASS_BYTES / self.activation_bytes())
    }

    /// Roughly the memory that a pass over a batch of `tokens` tokens in rows of `length` keeps for
    /// its backward pass, and that which it needs without one.
    pub fn pass_bytes(&self, tokens: f64, length: f64) -> [f64; 2] {
        let tokens = tokens.min(self.pass_tokens() as f64).max(length);
        let all = tokens * self.activation_bytes() as f64;
        let layer = all / self.layers as f64;
        let inputs = tokens * (self.layers * self.width * size_of::<f32>()) as f64;
        [layer + if all > PASS_BYTES as f64 { inputs } else { all }, layer]
    }
}

/// An architecture with weights. A clone is cheap, and training one leaves the other as it was.
#[derive(Clone, Debug)]
pub struct Model {
    config: Config,
    params: Params,
    kernels: Kernels,
    pass_tokens: usize,
    activation_room: usize,
    ranks: Ranks,
    /// The rates and the seed.
    dropout: Option<([f32; 4], u64)>,
}

impl Model {
    /// Draws normal matrices, with zero biases and unit gains.
    pub fn new(config: Config, seed: u64, device: &Device) -> Result<Self> {
        let initial = |name: &str, shape: &[usize]| match shape {
            [_, _] => normal(shape, config.init_deviation, &mut generator(seed, name, &[]), device),
            _ if name.ends_with("bias") => Tensor::zeros(shape, DType::F32, device),
            _ => Tensor::ones(shape, DType::F32, device),
        };
        let params = config
            .layout()
            .into_iter()
            .map(|slot| Ok((slot.name.clone(), initial(&slot.name, &slot.shape())?)));
        let params = params.collect::<Result<Params>>()?;
        Ok(Self::from_parts(config, params))
    }

    /// Joins an architecture and its weights.
    pub fn from_parts(config: Config, params: Params) -> Self {
        // A GPU needs long passes to be busy. A CPU is better off with short ones than with recomputing.
        let on_cpu = params.iter().all(|(_, tensor)| tensor.device().is_cpu());
        let pass_tokens = if on_cpu { config.pass_tokens() } else { PASS_TOKENS };
        let (kernels, ranks) = (Kernels::FUSED, Ranks::default());
        Self {
            config,
            params,
            kernels,
            pass_tokens,
            activation_room: PASS_BYTES,
            ranks,
            dropout: None,
        }
    }

    /// The same model with other weights.
    pub fn with_params(&self, params: Params) -> Self {
        Self { params, config: self.config.clone(), ranks: self.ranks.clone(), ..*self }
    }

    /// The same model, computed by `ranks` together. Each is given the whole batch, and gets the
    /// losses and the gradient of the whole batch, so what is built on those need not know of them.
    pub fn with_ranks(self, ranks: Ranks) -> Self {
        Self { ranks, ..self }
    }

    /// The same model with dropout at `rates` in every pass, with masks that `seed` decides.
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

    /// The same model with another limit on the tokens of one pass. A larger batch takes several
    /// passes, whose gradients are added.
    pub fn with_pass_tokens(self, pass_tokens: usize) -> Self {
        Self { pass_tokens, ..self }
    }

    /// The same model with another limit on the bytes of a pass's activations. A pass beyond it keeps
    /// only each layer's input, and computes the layer again for the backward pass.
    pub fn with_activation_room(self, activation_room: usize) -> Self {
        Self { activation_room, ..self }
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
        self.params
            .iter()
            .filter(|(name, _)| *name != HEAD)
            .map(|(name, tensor)| (name.into(), tensor.clone()))
    }

    pub(crate) fn head(&self) -> Result<&Tensor> {
        Ok(self.params.get(self.config.head())?)
    }

    /// Where the weights are.
    pub fn device(&self) -> &Device {
        self.params.iter().next().map_or(&Device::Cpu, |(_, tensor)| tensor.device())
    }

    /// Cuts `batch` into passes, each with its place among the batch's tokens.
    pub fn passes<'a>(
        &self,
        batch: &'a Batch,
    ) -> impl Iterator<Item = (Range<usize>, Batch)> + use<'a> {
        batch.pieces(self.pass_tokens)
    }

    /// The last hidden states under `weights`, in one pass.
    pub fn hidden(&self, weights: &Bound, batch: &Batch) -> Result<Value> {
        if !self.config.is_trainable() {
            return Ok(Value::constant(Qwen2::hidden(self, batch)?));
        }
        let recompute =
            batch.tokens().len() * self.config.activation_bytes() > self.activation_room;
        let dropout = self.dropout.map(|(rates, seed)| Dropout::new(batch, seed, |_| rates));
        Ok(self.config.trunk(self.kernels, weights, batch, recompute, dropout.as_ref(), None)?)
    }

    /// The mean loss of `batch` under `weights`, in one pass, with other linear layers and any dropout.
    pub fn mean_loss_with(
        &self,
        weights: &Bound,
        batch: &Batch,
        affine: Affine,
        dropout: Option<&Dropout>,
    ) -> Result<Value> {
        let hidden =
            self.config.trunk(self.kernels, weights, batch, false, dropout, Some(affine))?;
        let shares = Batch::mean_weights(&batch.predicted_on(self.device())?)?;
        Forward { model: self, weights: weights.clone(), batch, hidden }.weighted(&shares, None)
    }

    /// The rows of `batch` that this process computes, with their place among its tokens.
    fn share(&self, batch: &Batch) -> (Range<usize>, Batch) {
        batch.cut(self.ranks.share(batch.ids().len()))
    }

    /// What `compute` makes of each pass over `batch`, end to end. Without rows that is empty.
    pub fn over_passes(
        &self,
        batch: &Batch,
        compute: impl Fn(&Batch) -> Result<Tensor>,
    ) -> Result<Tensor> {
        match &self.passes(batch).map(|(_, piece)| compute(&piece)).collect::<Result<Vec<_>>>()?[..]
        {
            [] => Ok(Tensor::zeros(0, DType::F64, self.device())?),
            pieces => Ok(Tensor::cat(pieces, 0)?),
        }
    }

    /// Each token's loss in nats, in f64 and on the device.
    pub fn losses(&self, batch: &Batch) -> Result<Tensor> {
        let (place, own) = self.share(batch);
        let losses =
            self.over_passes(&own, |piece| self.forward(self.params.constants(), piece)?.losses())?;
        Ok(self.ranks.gather(losses, place.start, batch.tokens().len())?)
    }

    /// Each token's loss in nats.
    pub fn token_losses(&self, batch: &Batch) -> Result<Vec<f64>> {
        Ok(to_host(&[&self.losses(batch)?])?)
    }

    /// This model's predictions on `batch`, for another model to be pulled toward. The divergence
    /// counts as `weight` times the mean over rows of its mean over their predicted tokens. Both
    /// models must have the same ranks.
    pub fn teach(&self, batch: &Batch, weight: f64, divergence: Divergence) -> Result<Teacher> {
        let (_, own) = self.share(batch);
        let hidden = self.over_passes(&own, |piece| {
            Ok(self.hidden(&self.params.constants(), piece)?.tensor().clone())
        })?;
        let weigh = |share: f64| (share * weight / batch.ids().len() as f64) as f32;
        Ok(Teacher {
            hidden,
            head: self.head()?.clone(),
            divergence,
            weights: ahead(own.row_shares().1).into_iter().map(weigh).collect(),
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
        let ((share, own), mut total) = (self.share(batch), None::<(Tensor, Params)>);
        for (place, piece) in self.passes(&own) {
            let cut = |teacher: &Teacher| -> Result<Teacher> {
                let hidden = teacher.hidden.narrow(0, place.start, place.len())?;
                Ok(Teacher {
                    hidden,
                    head: teacher.head.clone(),
                    weights: teacher.weights[place.clone()].into(),
                    divergence: teacher.divergence,
                })
            };
            let teacher = teacher.map(cut).transpose()?;
            let (loss, gradient) = self.forward(self.params.variables(), &piece)?.backward(
                &weights.narrow(0, share.start + place.start, place.len())?,
                teacher.as_ref(),
            )?;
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
    /// batch fits one pass, the same forward pass serves both.
    pub fn gradient_after_scoring(
        &self,
        batch: &Batch,
        weigh: impl FnOnce(&Tensor) -> Result<Tensor>,
    ) -> Result<(Tensor, Params)> {
        let (place, own) = self.share(batch);
        if self.passes(&own).count() != 1 {
            return self.gradient(batch, &weigh(&self.losses(batch)?)?, None);
        }
        let forward = self.forward(self.params.variables(), &own)?;
        let losses = self.ranks.gather(forward.losses()?, place.start, batch.tokens().len())?;
        let weights = weigh(&losses)?.narrow(0, place.start, place.len())?;
        let (loss, gradient) = forward.backward(&weights, None)?;
        Ok(self.ranks.sum(loss, gradient)?)
    }

    fn forward<'a>(&'a self, weights: Bound, batch: &'a Batch) -> Result<Forward<'a>> {
        Ok(Forward { model: self, hidden: self.hidden(&weights, batch)?, weights, batch })
    }
}

/// Moves entry t + 1 to t, since the hidden state at t is what predicts token t + 1.
fn ahead<T: Default>(per_token: impl IntoIterator<Item = T>) -> Vec<T> {
    per_token.into_iter().skip(1).chain([T::default()]).collect()
}

/// One pass, up to the output layer.
struct Forward<'a> {
    model: &'a Model,
    weights: Bound,
    batch: &'a Batch,
    hidden: Value,
}

impl Forward<'_> {
    fn head(&self) -> Result<&Value> {
        Ok(self.weights.get(self.model.config.head())?)
    }

    fn targets(&self) -> Vec<u32> {
        ahead(self.batch.tokens().iter().copied())
    }

    /// `values` with zero at the start of each row, which nothing predicts.
    fn without_starts(&self, values: &Tensor) -> Result<Tensor> {
        let follows = self.batch.rows().flat_map(|row| (0..row.len()).map(|at| u8::from(at > 0)));
        Ok(Tensor::from_iter(follows, values.device())?
            .where_cond(values, &values.zeros_like()?)?)
    }

    fn losses(&self) -> Result<Tensor> {
        let (hidden, head) = (self.hidden.tensor(), self.head()?.tensor());
        self.without_starts(
            &self.model.kernels.token_losses(hidden, head, &self.targets())?.roll(1, 0)?,
        )
    }

    fn weighted(&self, weights: &Tensor, teacher: Option<&Teacher>) -> Result<Value> {
        let (targets, weights) = (self.targets(), self.without_starts(weights)?.roll(-1, 0)?);
        Ok(self.model.kernels.weighted_loss(
            &self.hidden,
            self.head()?,
            &targets,
            &weights,
            teacher,
        )?)
    }

    fn backward(self, weights: &Tensor, teacher: Option<&Teacher>) -> Result<(Tensor, Params)> {
        let loss = self.weighted(weights, teacher)?;
        Ok((loss.tensor().to_dtype(DType::F64)?, self.weights.gradient(&loss)?))
    }
}
