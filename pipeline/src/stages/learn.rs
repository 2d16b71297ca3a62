//! Drives a learner, with progress and checkpoints.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use tokensift_datasets::artifact::{Output, Plan};
use tokensift_datasets::{InFile, Metrics, Store};
use tokensift_lm::{Learner, Model};

use super::checkpoints::Checkpoints;
use crate::progress::Progress;
use crate::terminal::log;
use crate::values::at_least;

#[derive(Debug, Args)]
pub(super) struct Pacing {
    /// Rows per forward pass; a larger batch accumulates gradients [default: about 4,096 tokens]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    micro_batch_size: Option<u64>,
    #[command(flatten)]
    checkpoints: Checkpoints,
}

impl Pacing {
    /// The size of a pass changes the rounding, and so the bytes. Checkpoints do not.
    pub fn plan(&self, plan: &mut Plan) {
        plan.setting("micro_batch_size", self.micro_batch_size);
    }

    pub fn limit(&self, model: Model, store: &Store) -> Model {
        match self.micro_batch_size {
            Some(rows) => model.with_pass_tokens(rows as usize * store.seq_len()),
            None => model,
        }
    }

    pub fn learn(
        &self,
        phase: &str,
        learner: &mut dyn Learner,
        steps: u64,
        output: &Output,
    ) -> Result<()> {
        drive(phase, learner, steps, &self.checkpoints, output)
    }
}

/// Takes `learner` to `steps` steps, from its checkpoint if there is one for `phase`.
pub(super) fn drive(
    phase: &str,
    learner: &mut dyn Learner,
    steps: u64,
    checkpoints: &Checkpoints,
    output: &Output,
) -> Result<()> {
    if let Some(checkpoint) = checkpoint_of(phase, output) {
        learner.restore(&checkpoint)?;
        log(format!(
            "{phase}: going on from the checkpoint after step {}",
            learner.metrics().steps()
        ));
    }
    let progress = Progress::new(phase, learner.metrics().steps(), steps);
    let mut clock = checkpoints.start();
    while learner.metrics().steps() < steps {
        if learner.prepare()? {
            let (loss, tokens) = learner.step()?;
            progress.advance(1, tokens, Some(loss).filter(|loss| !loss.is_nan()));
        }
        if learner.metrics().steps() < steps {
            clock.tick(|| {
                Ok(output.save_checkpoint(|folder| {
                    let folder = folder.join(phase);
                    std::fs::create_dir(&folder).in_file(&folder)?;
                    learner.save(&folder)
                })?)
            })?;
        }
    }
    Ok(())
}

/// Whether the checkpoint is of another phase than `first`, which must then be a later one.
pub(super) fn is_past(first: &str, output: &Output) -> bool {
    output.checkpoint().is_some() && checkpoint_of(first, output).is_none()
}

pub(super) fn checkpoint_of(phase: &str, output: &Output) -> Option<PathBuf> {
    output.checkpoint().map(|folder| folder.join(phase)).filter(|folder| folder.is_dir())
}

/// The mean of a column over the last tenth of the steps.
pub(super) fn final_mean(metrics: &Metrics, column: &str) -> f64 {
    let count = metrics.steps().div_ceil(10) as usize;
    metrics.column(column).rev().take(count).sum::<f64>() / count as f64
}
