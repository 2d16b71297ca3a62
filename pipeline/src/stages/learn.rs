//! Drives a learner, with progress and checkpoints.

use anyhow::Result;
use clap::Args;
use tokensift_datasets::artifact::Plan;
use tokensift_datasets::{InFile, Metrics, Store};
use tokensift_lm::{Config, Learner, Model};

use super::bench::Bench;
use super::checkpoints::Checkpoints;
use crate::interrupt;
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

    /// `model` as the ranks of `bench` compute it.
    pub fn limit(&self, model: Model, store: &Store, bench: &Bench) -> Model {
        let model = model.with_ranks(bench.team.ranks());
        match self.micro_batch_size {
            Some(rows) => model.with_pass_tokens(rows as usize * store.seq_len()),
            None => model,
        }
    }

    /// The memory of the activations of a batch of `rows` rows of `length` tokens.
    pub fn activation_bytes(&self, config: &Config, rows: usize, length: f64) -> f64 {
        let rows = self.micro_batch_size.unwrap_or(u64::MAX).min(rows as u64);
        config.pass_bytes(rows as f64 * length, length)[0]
    }

    pub fn learn(
        &self,
        phase: &str,
        learner: &mut dyn Learner,
        steps: u64,
        bench: &Bench,
    ) -> Result<()> {
        drive(phase, learner, steps, &self.checkpoints, bench)
    }
}

/// Takes `learner` to `steps` steps, from its checkpoint if there is one for `phase`.
pub(super) fn drive(
    phase: &str,
    learner: &mut dyn Learner,
    steps: u64,
    checkpoints: &Checkpoints,
    bench: &Bench,
) -> Result<()> {
    if let Some(checkpoint) = bench.checkpoint_of(phase) {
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
            let stop = bench.team.any(interrupt::requested())?;
            clock.tick(stop, || {
                if let Some(output) = bench.output {
                    output.save_checkpoint(|folder| {
                        let folder = folder.join(phase);
                        std::fs::create_dir(&folder).in_file(&folder)?;
                        learner.save(&folder)
                    })?;
                }
                // The first rank to exit has the others killed.
                if stop {
                    bench.team.wait();
                }
                Ok(())
            })?;
        }
    }
    Ok(())
}

/// The mean of a column over the last tenth of the steps.
pub(super) fn final_mean(metrics: &Metrics, column: &str) -> f64 {
    let count = metrics.steps().div_ceil(10) as usize;
    metrics.column(column).rev().take(count).sum::<f64>() / count as f64
}
