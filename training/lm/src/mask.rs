//! The seam through which a method picks the tokens to learn from.

use std::path::Path;

use crate::{Batch, Model, Result};

/// What a mask may look at before a step.
#[non_exhaustive]
pub struct Step<'a> {
    /// The step, counted from 0.
    pub index: u64,
    /// The model in training.
    pub model: &'a Model,
    /// Gives the batch of any step, a future one too.
    pub batch_of: &'a mut dyn FnMut(u64) -> Result<Batch>,
}

/// Picks the tokens of each batch that bear a loss.
pub trait TokenMask {
    /// Whether [`TokenMask::keep`] reads the losses. If not, they are not computed.
    fn needs_losses(&self) -> bool {
        true
    }

    /// Does a piece of what must precede a step, and says whether nothing was left to do. It is
    /// called until then, and a checkpoint may come between any two calls.
    fn prepare(&mut self, _step: Step) -> Result<bool> {
        Ok(true)
    }

    /// The tokens to learn from at `step`, given their `losses` under the model in training.
    fn keep(&mut self, step: u64, batch: &Batch, losses: &[f64]) -> Result<Vec<bool>>;

    /// Writes its state into a checkpoint's `folder`.
    fn save(&self, _folder: &Path) -> Result<()> {
        Ok(())
    }

    /// Reads what [`TokenMask::save`] wrote. `model` is the model in training.
    fn restore(&mut self, _folder: &Path, _model: &Model) -> Result<()> {
        Ok(())
    }
}
