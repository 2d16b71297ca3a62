//! A language model's losses and gradients on batches of any size.

use std::collections::HashMap;
use std::ops::Range;

use candle_core::{DType, Tensor};
use tokensift_bilevel::{BoundParams, Params};
use tokensift_kernels::{Divergence, Kernels, Packed, Precision, Teacher, Value, to_host};

use super::Model;
use crate::decoder::Decoder;
use crate::{Affine, Batch, Dropout, Result};

impl Model {
    /// The loss of each of `targets` after its line of `hidden`.
    pub(crate) fn output_losses(
        &self,
        hidden: &Tensor,
        targets: &[u32],
        kernels: Kernels,
    ) -> Result<Tensor> {
        let softcap = self.config.architecture.logit_softcap;
        let kept = self.packed.get().filter(|_| kernels == self.kernels);
        Ok(match kept.and_then(|packed| packed.get(self.config.architecture.head())) {
            Some(head) => kernels.packed_losses(hidden, head, targets, softcap)?,
            None => {
                kernels.packed_losses(hidden, &kernels.pack(self.head()?)?, targets, softcap)?
            }
        })
    }

    /// Fails if its logits are more than the product that training and distillation take them for.
    fn check_uncapped(&self) -> Result<()> {
        let cause =
            format!("{} can only score: it cannot be trained or distilled", self.config.family());
        if self.config.is_trainable() { Ok(()) } else { Err(candle_core::Error::msg(cause).into()) }
    }

    /// The last hidden states under `weights`, with all of `batch` as one micro-batch.
    pub fn hidden(&self, weights: &BoundParams, batch: &Batch) -> Result<Value> {
        self.run_decoder(weights, None, batch)
    }

    /// The same under its own weights, and without gradients.
    pub fn hidden_states(&self, batch: &Batch) -> Result<Value> {
        self.run_decoder(&self.params.constants(), self.packed()?, batch)
    }

    /// `None` where packing is cheap, and keeping its result would double the memory.
    fn packed(&self) -> Result<Option<&HashMap<String, Packed>>> {
        let pays = self.device().is_cpu() && self.kernels.precision() != Precision::F32;
        if pays && self.packed.get().is_none() {
            let own = self
                .params
                .iter()
                .filter(|(name, tensor)| self.config.architecture.multiplies_by(name, tensor));
            let packed = own.map(|(name, tensor)| Ok((name.into(), self.kernels.pack(tensor)?)));
            // Another thread may have been first, with the same result.
            let _ = self.packed.set(packed.collect::<Result<_>>()?);
        }
        Ok(self.packed.get())
    }

    fn run_decoder(
        &self,
        weights: &BoundParams,
        packed: Option<&HashMap<String, Packed>>,
        batch: &Batch,
    ) -> Result<Value> {
        let decoder = Decoder::new(&self.config.architecture, self.kernels, weights);
        let bytes = batch.tokens().len() * decoder.architecture.activation_bytes();
        let dropout = self.dropout.map(|(rates, seed)| Dropout::new(batch, seed, |_| rates));
        let decoder = Decoder { dropout: dropout.as_ref(), packed, ..decoder };
        Ok(decoder.hidden(batch, packed.is_none() && bytes > self.activation_budget)?)
    }

    /// The mean loss of one micro-batch under `weights`, with other linear layers and any dropout.
    pub fn mean_loss_with(
        &self,
        weights: &BoundParams,
        batch: &Batch,
        affine: Affine,
        dropout: Option<&Dropout>,
    ) -> Result<Value> {
        self.mean_loss_of(weights, batch, self.hidden_with(weights, batch, affine, dropout)?)
    }

    /// The first half of [`Model::mean_loss_with`]: the last hidden states.
    pub fn hidden_with(
        &self,
        weights: &BoundParams,
        batch: &Batch,
        affine: Affine,
        dropout: Option<&Dropout>,
    ) -> Result<Value> {
        let decoder = Decoder::new(&self.config.architecture, self.kernels, weights);
        Ok(Decoder { dropout, affine: Some(affine), ..decoder }.hidden(batch, false)?)
    }

    /// Its second half: the mean loss of the output layer in `weights` on `hidden`.
    pub fn mean_loss_of(
        &self,
        weights: &BoundParams,
        batch: &Batch,
        hidden: Value,
    ) -> Result<Value> {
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
            let hidden = self.hidden_states(part)?;
            Forward { model: self, weights: self.params.constants(), batch: part, hidden }.losses()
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
        let hidden =
            self.over_micro_batches(&own, |part| Ok(self.hidden_states(part)?.tensor().clone()))?;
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
