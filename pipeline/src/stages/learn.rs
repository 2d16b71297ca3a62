//! The settings that every training loop of a language model has.

use tokensift_datasets::Metrics;
use tokensift_lm::{Config, Model};

use super::checkpoints::Checkpoints;
use super::inputs::ModelInput;
use super::job::TrainingJob;
use super::prelude::*;

/// A batch holds its rows, a copy of their ids, and their masks.
const ROW_BYTES: f64 = 100.0;
const TOKEN_BYTES: f64 = 10.0;

/// Micro-batches and checkpoints.
#[derive(Clone, Debug, Args, Serialize)]
#[non_exhaustive]
pub struct LoopOptions {
    /// Rows per micro-batch; a larger batch uses gradient accumulation [default: about 4,096 tokens, or on a
    /// GPU what fits a quarter of its memory]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    pub micro_batch_size: Option<u64>,
    /// When to save checkpoints.
    #[command(flatten)]
    #[serde(flatten)]
    pub checkpoints: Checkpoints,
}

impl LoopOptions {
    /// The micro-batch size changes the rounding, and so the bytes. Checkpoints do not.
    pub(crate) fn plan(&self, plan: &mut Plan) {
        plan.setting("micro_batch_size", self.micro_batch_size);
    }

    /// The tokens of a micro-batch of rows of `store`, if the user has set them.
    pub(crate) fn micro_batch_tokens(&self, store: &Store) -> Option<usize> {
        self.micro_batch_size.map(|rows| rows as usize * store.seq_len())
    }

    /// Loads `input`, to be computed by the ranks of `job` in micro-batches.
    pub(crate) fn load(
        &self,
        input: &ModelInput,
        store: &Store,
        job: &TrainingJob,
    ) -> Result<Model> {
        let model = input.load(job.engine)?.with_ranks(job.group.ranks());
        Ok(self.micro_batch_tokens(store).into_iter().fold(model, Model::with_micro_batch_tokens))
    }

    /// Whether a batch of `rows` rows of `length` tokens takes several micro-batches.
    pub(crate) fn splits(&self, config: &Config, rows: usize, length: f64) -> bool {
        let fitting = (config.micro_batch_tokens() as f64 / length) as u64;
        rows as u64 > self.micro_batch_size.unwrap_or(fitting).max(1)
    }

    /// The memory of a batch of `rows` rows of `length` tokens, and of its activations.
    pub(crate) fn activation_bytes(&self, config: &Config, rows: usize, length: f64) -> f64 {
        let micro = self.micro_batch_size.unwrap_or(u64::MAX).min(rows as u64);
        config.micro_batch_bytes(micro as f64 * length, length)[0]
            + rows as f64 * (ROW_BYTES + TOKEN_BYTES * length)
    }
}

/// The mean of a column over the last tenth of the steps.
pub(super) fn final_mean(metrics: &Metrics, column: &str) -> f64 {
    let count = metrics.steps().div_ceil(10) as usize;
    metrics.column(column).rev().take(count).sum::<f64>() / count as f64
}
