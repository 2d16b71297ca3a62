//! Trains the reference model of Rho-1 and BLADE on the target.

use std::fs;
use std::path::Path;

use candle_core::Tensor;
use serde::Serialize;
use tokensift_bilevel::{AdamW, Decay, Params, Schedule};
use tokensift_datasets::{InFile, Rows, Sampler};
use tokensift_kernels::to_host;
use tokensift_lm::{Batch, Error, Model, Result, TrainSettings};

/// Its files in a checkpoint.
const STEPS: &str = "reference-steps";
const FINISHED: &str = "reference.safetensors";
const UNFINISHED: &str = "next-reference";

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
    /// steps, but no more than two epochs over the `target_rows`, which it would memorize.
    pub fn new(training: &TrainSettings, period: u64, target_rows: u64) -> Self {
        let two_epochs = (2 * target_rows).div_ceil(training.batch_size as u64);
        Self {
            reference_steps: (2 * period).div_ceil(5).min(two_epochs),
            reference_lr: training.lr,
        }
    }

    /// The rows of the target that one reference is trained on.
    pub fn rows(&self, training: &TrainSettings) -> f64 {
        self.reference_steps as f64 * training.batch_size as f64
    }
}

/// Makes references from copies of the model in training, one step at a time.
pub struct ReferenceTrainer {
    settings: ReferenceSettings,
    target: Sampler,
    /// The mean tokens in its rows.
    target_length: f64,
    batch_size: usize,
    /// Steps taken, over all references.
    steps: u64,
    /// The last reference that was finished.
    finished: Option<Model>,
    /// The next one, while it is being trained.
    unfinished: Option<(Model, AdamW)>,
}

impl ReferenceTrainer {
    /// Draws from `target` with the batch size and seed of `training`.
    pub fn new(settings: ReferenceSettings, training: &TrainSettings, target: &Rows) -> Self {
        Self {
            settings,
            target: Sampler::new(target, training.seed, "reference"),
            target_length: target.store().mean_length(),
            batch_size: training.batch_size,
            steps: 0,
            finished: None,
            unfinished: None,
        }
    }

    pub(crate) fn reference(&self) -> Option<&Model> {
        self.finished.as_ref()
    }

    /// The rows of the target that one reference is trained on, and their mean length.
    pub(crate) fn training_data(&self, training: &TrainSettings) -> [f64; 2] {
        [self.settings.rows(training), self.target_length]
    }

    /// The steps that make one reference.
    pub(crate) fn steps_each(&self) -> u64 {
        self.settings.reference_steps.max(1)
    }

    /// How many references are finished, and how many steps the next one has had.
    pub(crate) fn progress(&self) -> (u64, u64) {
        (self.steps / self.steps_each(), self.steps % self.steps_each())
    }

    /// Trains the next reference on one target batch, plus any batch and token weights in `also`.
    /// It begins as a copy of `start`, with a fresh optimizer.
    pub(crate) fn step(&mut self, start: &Model, also: Option<(Batch, Tensor)>) -> Result<()> {
        let (_, step) = self.progress();
        let ReferenceSettings { reference_steps: steps, reference_lr: peak } = self.settings;
        let schedule = Schedule { peak, warmup_steps: steps / 10, steps, decay: Decay::Wsd };
        let (reference, optimizer) =
            self.unfinished.get_or_insert_with(|| (start.clone(), AdamW::new(0.0)));
        let target = Batch::new(&self.target.batch(self.steps, self.batch_size)?);
        let (_, mut gradient) = reference.mean_gradient(&target)?;
        if let Some((batch, weights)) = also {
            gradient = gradient
                .plus(reference.clone().with_sparse_losses().gradient(&batch, &weights, None)?.1)?;
        }
        let norm =
            optimizer.step(reference.params_mut(), &gradient, schedule.rate(step), Some(1.0))?;
        let flags = "--reference-lr (by default --lr)";
        Error::check_finite(to_host(&[&norm])?[0], "the reference's gradient", step + 1, flags)?;
        self.steps += 1;
        if step + 1 >= steps {
            self.finished = self.unfinished.take().map(|(reference, _)| reference);
        }
        Ok(())
    }

    pub(crate) fn save(&self, folder: &Path) -> Result<()> {
        fs::write(folder.join(STEPS), self.steps.to_string()).in_file(folder.join(STEPS))?;
        if let Some(reference) = &self.finished {
            reference.params().save(&folder.join(FINISHED))?;
        }
        if let Some((reference, optimizer)) = &self.unfinished {
            optimizer.save_with(reference.params(), folder, UNFINISHED)?;
        }
        Ok(())
    }

    /// References have the architecture, kernels, micro-batches and ranks of `model`.
    pub(crate) fn restore(&mut self, folder: &Path, model: &Model) -> Result<()> {
        let path = folder.join(STEPS);
        self.steps = fs::read_to_string(&path).in_file(&path)?.parse().in_file(&path)?;
        let load = || {
            Params::load(&folder.join(FINISHED), model.device())
                .map(|params| model.with_params(params))
        };
        let (references, steps) = self.progress();
        self.finished = (references > 0).then(load).transpose()?;
        self.unfinished = None;
        if steps > 0 {
            let (mut reference, mut optimizer) = (model.clone(), AdamW::new(0.0));
            optimizer.restore_with(reference.params_mut(), folder, UNFINISHED)?;
            self.unfinished = Some((reference, optimizer));
        }
        Ok(())
    }
}
