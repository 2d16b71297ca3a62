//! The loop that every learner follows.

use std::path::Path;

use tokensift_datasets::Metrics;

use crate::Result;

/// Anything that learns step by step, and can be resumed from a checkpoint with the same result.
pub trait Learner {
    /// Does part of any long work that must precede the next step, and says whether nothing was
    /// left to do. [`Learner::step`] does that work too, but with no chance of a checkpoint.
    fn prepare(&mut self) -> Result<bool> {
        Ok(true)
    }

    /// What the user should be told of that work, once.
    fn take_remark(&mut self) -> Option<String> {
        None
    }

    /// Takes the next step, and returns its loss (NaN if it has none) and the number of tokens that it drew.
    fn step(&mut self) -> Result<(f64, usize)>;

    /// One record per step taken.
    fn metrics(&self) -> &Metrics;

    /// Writes all state into the empty `folder`.
    fn save(&mut self, folder: &Path) -> Result<()>;

    /// Resumes from what [`Learner::save`] wrote under the same settings.
    fn restore(&mut self, folder: &Path) -> Result<()>;
}
