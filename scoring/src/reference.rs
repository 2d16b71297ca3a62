//! Trains the reference model of Rho-1 and BLADE on the target.

use std::path::Path;

use serde::Serialize;
use tokensift_bilevel::{AdamW, Decay, Params, Schedule};
use tokensift_datasets::{Rows, Sampler};
use tokensift_lm::{Batch, Error, Model, Result, TrainSettings};

const FILE: &str = "reference.safetensors";

/// How long and how fast a reference learns.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ReferenceSettings {
    /// Optimizer steps each time that it is trained: K.
    pub reference_steps: u64,
    /// Its peak learning rate.
    pub reference_lr: f64,
}

impl ReferenceSettings {
    /// The defaults for a reference that serves `period` steps of `training`: two fifths as many
    /// steps, but no more than two passes over the target, which it would learn by heart.
    pub fn new(training: &TrainSettings, period: u64, target: &Rows) -> Self {
        let two_passes = (2 * target.count()).div_ceil(training.batch_size as u64);
        Self {
            reference_steps: (2 * period).div_ceil(5).min(two_passes),
            reference_lr: training.lr,
        }
    }
}

/// Makes references from copies of the model in training.
pub struct ReferenceTrainer {
    settings: ReferenceSettings,
    target: Sampler,
    batch_size: usize,
}

impl ReferenceTrainer {
    /// Draws from `target` with the batch size and seed of `training`.
    pub fn new(settings: ReferenceSettings, training: &TrainSettings, target: &Rows) -> Self {
        Self {
            settings,
            target: Sampler::new(target, training.seed, "reference"),
            batch_size: training.batch_size,
        }
    }

    /// Trains a copy of `start`, for the `round`-th time, with a fresh optimizer. Each step is on
    /// one target batch, plus any batch and token weights that `also` gives for that step.
    pub(crate) fn train(
        &mut self,
        start: &Model,
        round: u64,
        mut also: impl FnMut(u64) -> Result<Option<(Batch, Vec<f32>)>>,
    ) -> Result<Model> {
        let steps = self.settings.reference_steps;
        let schedule = Schedule {
            peak: self.settings.reference_lr,
            warmup_steps: steps / 10,
            steps,
            decay: Decay::Wsd,
        };
        let (mut reference, mut optimizer) = (start.clone(), AdamW::new(0.0));
        for step in 0..steps {
            let target = Batch::new(&self.target.batch(round * steps + step, self.batch_size)?);
            let (_, mut gradient) =
                reference.gradient(&target, &Batch::mean_weights(&target.predicted()), None)?;
            if let Some((batch, weights)) = also(step)? {
                gradient =
                    gradient.combine(1.0, &reference.gradient(&batch, &weights, None)?.1, 1.0)?;
            }
            let norm = optimizer.step(
                reference.params_mut(),
                &gradient,
                schedule.rate(step),
                Some(1.0),
            )?;
            Error::check_finite(
                norm,
                "the reference's gradient",
                step + 1,
                "--reference-lr (by default --lr)",
            )?;
        }
        Ok(reference)
    }
}

pub(crate) fn save(reference: Option<&Model>, folder: &Path) -> Result<()> {
    Ok(reference.map_or(Ok(()), |reference| reference.params().save(&folder.join(FILE)))?)
}

/// The reference in a checkpoint, which has the architecture of `model`.
pub(crate) fn restore(folder: &Path, model: &Model) -> Result<Option<Model>> {
    let path = folder.join(FILE);
    Ok(if path.exists() {
        Some(model.with_params(Params::load(&path, model.device())?))
    } else {
        None
    })
}
