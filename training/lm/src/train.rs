//! The pretraining loop.

use std::path::Path;

use candle_core::{DType, Tensor};
use rand::RngCore;
use serde_json::json;
use tokensift_bilevel::{AdamW, Learner, Params};
use tokensift_datasets::{Metrics, Row, Rows, Sampler, generator};
use tokensift_kernels::to_host;

use crate::{
    Batch, DropoutSchedule, Error, Model, Result, Step, TokenMask, TrainSettings, evaluate,
};

/// The metric of a step whose losses the mask needed from an extra forward pass.
const RESCORED: &str = "rescored_tokens";

/// Trains a model on shuffled rows, perhaps through a token mask.
pub struct Trainer {
    model: Model,
    optimizer: AdamW,
    settings: TrainSettings,
    sampler: Sampler,
    mask: Option<Box<dyn TokenMask>>,
    dropout: Option<DropoutSchedule>,
    metrics: Metrics,
    /// Validation rows, and the steps between two evaluations on them.
    validation: Option<(Rows, u64)>,
    /// The latest batch, and the tokens of it that a mask kept.
    masked: Option<(Batch, Tensor)>,
}

impl Trainer {
    /// The file that holds the optimizer's state, in a checkpoint and beside a trained model.
    pub const OPTIMIZER_FILE: &str = "optimizer.safetensors";
    const WEIGHTS_FILE: &str = "weights.safetensors";

    /// A trainer that has taken no steps.
    pub fn new(
        model: Model,
        rows: &Rows,
        settings: TrainSettings,
        mask: Option<Box<dyn TokenMask>>,
    ) -> Self {
        let purpose = format!("training after {} steps", settings.earlier_steps);
        Self {
            model,
            optimizer: AdamW::new(settings.weight_decay),
            sampler: Sampler::new(rows, settings.seed, &purpose),
            settings,
            mask,
            dropout: None,
            metrics: Metrics::default(),
            validation: None,
            masked: None,
        }
    }

    /// Records the validation loss on `rows` as `eval_loss`: after the first step, the last, and each `every`-th.
    pub fn validate_on(&mut self, rows: Rows, every: u64) {
        self.validation = Some((rows, every));
    }

    /// Trains with dropout. A token mask still judges tokens by their losses without it.
    pub fn set_dropout(&mut self, dropout: DropoutSchedule) {
        self.dropout = Some(dropout);
    }

    /// The cost of all its steps once they are taken, with that of the mask.
    pub fn flops(&self) -> f64 {
        let (settings, config) = (&self.settings, self.model.config());
        let length = self.metrics.column("tokens").sum::<f64>() / settings.rows();
        let masking = self.mask.as_ref().map_or(0.0, |mask| mask.flops(settings, config, length));
        let rescored_rows = self.metrics.column(RESCORED).sum::<f64>() / length.max(1.0);
        let row = config.flops(length);
        settings.rows() * row.training() + rescored_rows * row.forward + masking
    }

    /// The rows of the latest step, each with the tokens to which the mask gave a weight of 1 or more.
    /// Without a mask there are none.
    pub fn masked_rows(&self) -> Result<Vec<Row>> {
        let Some((batch, kept)) = &self.masked else { return Ok(Vec::new()) };
        let kept = to_host(&[kept])?;
        let row = |(place, &id): (std::ops::Range<usize>, &u64)| {
            let mut row = Row::new(id, batch.tokens()[place.clone()].into());
            row.loss_mask = Some(kept[place].iter().map(|&weight| weight >= 1.0).collect());
            row
        };
        Ok(batch.rows().zip(batch.ids()).map(row).collect())
    }

    /// The model as it is now.
    pub fn model(&self) -> &Model {
        &self.model
    }

    /// The model and its optimizer as they are now.
    pub fn into_parts(self) -> (Model, AdamW) {
        (self.model, self.optimizer)
    }

    /// Takes over the optimizer's state from `folder`.
    pub fn restore_optimizer(&mut self, folder: &Path) -> Result<()> {
        Ok(self.optimizer.restore(&folder.join(Self::OPTIMIZER_FILE), self.model.params())?)
    }

    /// Writes the optimizer's state into `folder`.
    pub fn save_optimizer(&self, folder: &Path) -> Result<()> {
        Ok(self.optimizer.save(&folder.join(Self::OPTIMIZER_FILE))?)
    }

    fn scores_first(&self) -> bool {
        self.mask.as_ref().is_some_and(|mask| mask.needs_losses())
    }

    /// The mean loss of the kept tokens, its gradient, and which those tokens are.
    fn masked_gradient(&mut self, step: u64, batch: &Batch) -> Result<(Tensor, Params, Tensor)> {
        let scores_first = self.scores_first();
        let mut kept = batch.predicted_on(self.model.device())?;
        let is_sparse = self.mask.is_some() || batch.has_masked_tokens();
        let model = self.model.clone();
        let model = if is_sparse { model.with_sparse_losses() } else { model };
        let unscored = kept.zeros_like()?;
        let mut weigh = |losses: &Tensor| {
            if let Some(mask) = &mut self.mask {
                kept = (&kept * mask.keep(step, batch, losses)?)?;
            }
            Batch::mean_weights(&kept)
        };
        let TrainSettings { steps, earlier_steps, seed, .. } = self.settings;
        let (loss, gradient) = match &self.dropout {
            Some(dropout) => {
                let losses = if scores_first { model.losses(batch)? } else { unscored };
                let seed = generator(seed, "dropout of a step", &[earlier_steps + step]).next_u64();
                let model = model.with_dropout(dropout.at(step, steps), seed);
                model.gradient(batch, &weigh(&losses)?, None)?
            }
            None if scores_first => model.gradient_after_scoring(batch, weigh)?,
            None => model.gradient(batch, &weigh(&unscored)?, None)?,
        };
        Ok((loss, gradient, kept))
    }
}

impl Learner for Trainer {
    fn prepare(&mut self) -> Result<bool> {
        let Some(mask) = &mut self.mask else { return Ok(true) };
        let batch_of =
            &mut |step| Ok(Batch::new(&self.sampler.batch(step, self.settings.batch_size)?));
        mask.prepare(Step { index: self.metrics.steps(), model: &self.model, batch_of })
    }

    fn step(&mut self) -> Result<(f64, usize)> {
        while !self.prepare()? {}
        let (index, number) = (self.metrics.steps(), self.metrics.steps() + 1);
        let batch = Batch::new(&self.sampler.batch(index, self.settings.batch_size)?);
        let (loss, gradient, kept) = self.masked_gradient(index, &batch)?;

        let steps = self.settings.steps;
        let lr = self.settings.rate(index);
        let clip = Some(self.settings.clip).filter(|&clip| clip > 0.0);
        let grad_norm = self.optimizer.step(self.model.params_mut(), &gradient, lr, clip)?;
        let kept_tokens = kept.gt(0f32)?.to_dtype(DType::F32)?.sum_all()?;
        let read = to_host(&[&loss, &grad_norm, &kept_tokens])?;
        let (loss, grad_norm, kept_tokens) = (read[0], read[1], read[2] as u64);
        Error::check_finite(loss, "the loss", number, "--lr")?;
        Error::check_finite(grad_norm, "the gradient", number, "--lr")?;
        if number == steps {
            // No later loss would show it.
            let norm = to_host(&[&self.model.params().norm()?])?[0];
            Error::check_finite(norm, "the weights' norm", number, "--lr")?;
        }
        let tokens = batch.tokens().len();
        self.metrics.push(&json!({
            "step": number, "loss": loss, "lr": lr, "grad_norm": grad_norm, "tokens": tokens, "kept_tokens": kept_tokens,
        }));
        let is_split = self.model.micro_batches(&batch).nth(1).is_some();
        if self.scores_first() && (is_split || self.dropout.is_some()) {
            self.metrics.amend(RESCORED, tokens as f64);
        }
        if let Some((rows, every)) = &self.validation
            && (number.is_multiple_of(*every) || [1, steps].contains(&number))
        {
            self.metrics.amend("eval_loss", evaluate(&self.model, rows, None, &|_, _| {})?.loss);
        }
        self.masked = self.mask.is_some().then_some((batch, kept));
        Ok((loss, tokens))
    }

    fn metrics(&self) -> &Metrics {
        &self.metrics
    }

    fn save(&mut self, folder: &Path) -> Result<()> {
        self.model.params().save(&folder.join(Self::WEIGHTS_FILE))?;
        self.save_optimizer(folder)?;
        self.metrics.save(folder)?;
        self.mask.as_ref().map_or(Ok(()), |mask| mask.save(folder))
    }

    fn restore(&mut self, folder: &Path) -> Result<()> {
        *self.model.params_mut() =
            Params::load(&folder.join(Self::WEIGHTS_FILE), self.model.device())?;
        self.restore_optimizer(folder)?;
        self.metrics = Metrics::restore(folder)?;
        self.mask.as_mut().map_or(Ok(()), |mask| mask.restore(folder, &self.model))
    }
}
