//! A language model's losses and gradients on batches of any size.

use candle_core::{DType, Device, Tensor};
use tokensift_bilevel::{Bound, Params, normal};
use tokensift_datasets::generator;
use tokensift_kernels::{Kernels, Teacher, Value};

use crate::layout::HEAD;
use crate::{Batch, Config, Result};

/// The default limits on one pass, in tokens and in the memory of its activations.
const PASS_TOKENS: usize = 4096;
const PASS_BYTES: usize = 2 << 30;

/// An architecture with weights. A clone is cheap, and training one leaves the other as it was.
#[derive(Clone, Debug)]
pub struct Model {
    config: Config,
    params: Params,
    kernels: Kernels,
    pass_tokens: usize,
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
        let pass_tokens = PASS_TOKENS.min(PASS_BYTES / config.activation_bytes());
        Self { config, params, kernels: Kernels::Fused, pass_tokens }
    }

    /// The same model with other weights.
    pub fn with_params(&self, params: Params) -> Self {
        Self { params, config: self.config.clone(), ..*self }
    }

    /// The same model on the other form of the kernels.
    pub fn with_kernels(self, kernels: Kernels) -> Self {
        Self { kernels, ..self }
    }

    /// The same model with another limit on the tokens of one pass. A larger batch takes several
    /// passes, whose gradients are added.
    pub fn with_pass_tokens(self, pass_tokens: usize) -> Self {
        Self { pass_tokens, ..self }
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

    /// Where the weights are.
    pub fn device(&self) -> &Device {
        self.params.iter().next().map_or(&Device::Cpu, |(_, tensor)| tensor.device())
    }

    /// Cuts `batch` into passes, each with its place among the batch's tokens.
    pub fn passes<'a>(
        &self,
        batch: &'a Batch,
    ) -> impl Iterator<Item = (std::ops::Range<usize>, Batch)> + use<'a> {
        batch.pieces(self.pass_tokens)
    }

    /// The last hidden states under `weights`, in one pass.
    pub fn hidden(&self, weights: &Bound, batch: &Batch) -> Result<Value> {
        Ok(self.config.trunk(self.kernels, weights, batch)?)
    }

    /// Each token's loss in nats.
    pub fn token_losses(&self, batch: &Batch) -> Result<Vec<f64>> {
        let mut losses = Vec::with_capacity(batch.tokens().len());
        for (_, piece) in self.passes(batch) {
            losses.extend(self.forward(self.params.constants(), &piece)?.token_losses()?);
        }
        Ok(losses)
    }

    /// This model's predictions on `batch`, for another model to be pulled toward with `weights`.
    pub fn teach(&self, batch: &Batch, weights: &[f32]) -> Result<Teacher> {
        let hidden =
            |(_, piece)| Ok(self.hidden(&self.params.constants(), &piece)?.tensor().clone());
        let hidden = Tensor::cat(&self.passes(batch).map(hidden).collect::<Result<Vec<_>>>()?, 0)?;
        Ok(Teacher {
            hidden,
            head: self.params.get(self.config.head())?.clone(),
            weights: ahead(weights),
        })
    }

    /// Σₜ `weights[t]` · lossₜ, plus the divergence from `teacher`, and the gradient of that.
    pub fn gradient(
        &self,
        batch: &Batch,
        weights: &[f32],
        teacher: Option<&Teacher>,
    ) -> Result<(f64, Params)> {
        let mut total: Option<(f64, Params)> = None;
        for (place, piece) in self.passes(batch) {
            let cut = |teacher: &Teacher| -> Result<Teacher> {
                let hidden = teacher.hidden.narrow(0, place.start, place.len())?;
                Ok(Teacher {
                    hidden,
                    head: teacher.head.clone(),
                    weights: teacher.weights[place.clone()].into(),
                })
            };
            let teacher = teacher.map(cut).transpose()?;
            let (loss, gradient) = self
                .forward(self.params.variables(), &piece)?
                .backward(&weights[place], teacher.as_ref())?;
            total = Some(match total {
                None => (loss, gradient),
                Some((losses, sum)) => (losses + loss, sum.combine(1.0, &gradient, 1.0)?),
            });
        }
        Ok(total.ok_or_else(|| candle_core::Error::msg("a batch needs at least one row"))?)
    }

    /// As [`Model::gradient`], with weights that `weigh` derives from the tokens' losses. When the
    /// batch fits one pass, the same forward pass serves both.
    pub fn gradient_after_scoring(
        &self,
        batch: &Batch,
        weigh: impl FnOnce(&[f64]) -> Result<Vec<f32>>,
    ) -> Result<(f64, Params)> {
        if self.passes(batch).nth(1).is_some() {
            return self.gradient(batch, &weigh(&self.token_losses(batch)?)?, None);
        }
        let forward = self.forward(self.params.variables(), batch)?;
        let weights = weigh(&forward.token_losses()?)?;
        forward.backward(&weights, None)
    }

    fn forward<'a>(&'a self, weights: Bound, batch: &'a Batch) -> Result<Forward<'a>> {
        Ok(Forward { model: self, hidden: self.hidden(&weights, batch)?, weights, batch })
    }
}

/// Moves entry t + 1 to t, since the hidden state at t is what predicts token t + 1.
fn ahead<T: Copy + Default>(per_token: &[T]) -> Vec<T> {
    per_token.iter().skip(1).copied().chain([T::default()]).collect()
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

    fn token_losses(&self) -> Result<Vec<f64>> {
        let targets = ahead(self.batch.tokens());
        let mut losses = self.model.kernels.token_losses(
            self.hidden.tensor(),
            self.head()?.tensor(),
            &targets,
        )?;
        losses.rotate_right(1);
        self.batch.rows().for_each(|row| losses[row.start] = 0.0);
        Ok(losses)
    }

    fn backward(self, weights: &[f32], teacher: Option<&Teacher>) -> Result<(f64, Params)> {
        let (targets, mut weights) = (ahead(self.batch.tokens()), ahead(weights));
        self.batch.rows().for_each(|row| weights[row.end - 1] = 0.0);
        let loss = self.model.kernels.weighted_loss(
            &self.hidden,
            self.head()?,
            &targets,
            &weights,
            teacher,
        )?;
        Ok((loss.tensor().to_dtype(DType::F64)?.to_scalar()?, self.weights.gradient(&loss)?))
    }
}
