//! Rho-1 (arXiv 2404.07965): learn from the tokens with the highest loss above a frozen reference.

use std::path::Path;

use tokensift_lm::{Batch, Model, Result, Step, TokenMask};

use crate::loss::excess;
use crate::{Keep, ReferenceTrainer, reference};

/// The Rho-1 token mask.
pub struct Rho1 {
    keep: Keep,
    reference: Option<Model>,
    /// Absent if the reference was given.
    trainer: Option<ReferenceTrainer>,
}

impl Rho1 {
    /// Uses a finished reference, of any architecture.
    pub fn with_reference(keep: Keep, reference: Model) -> Self {
        Self { keep, reference: Some(reference), trainer: None }
    }

    /// Trains a copy of the starting model on the target before the first step.
    pub fn with_target(keep: Keep, trainer: ReferenceTrainer) -> Self {
        Self { keep, reference: None, trainer: Some(trainer) }
    }
}

impl TokenMask for Rho1 {
    fn prepare(&mut self, step: Step) -> Result<()> {
        if let (None, Some(trainer)) = (&self.reference, &mut self.trainer) {
            self.reference = Some(trainer.train(step.model, 0, |_| Ok(None))?);
        }
        Ok(())
    }

    fn keep(&mut self, _: u64, batch: &Batch, losses: &[f64]) -> Result<Vec<bool>> {
        most_to_learn(self.keep, self.reference.as_ref(), batch, losses)
    }

    fn save(&self, folder: &Path) -> Result<()> {
        reference::save(self.trainer.as_ref().and(self.reference.as_ref()), folder)
    }

    fn restore(&mut self, folder: &Path, model: &Model) -> Result<()> {
        if self.trainer.is_some() {
            self.reference = reference::restore(folder, model)?;
        }
        Ok(())
    }
}

/// The tokens with the highest excess loss, or all while there is no reference.
pub(crate) fn most_to_learn(
    keep: Keep,
    reference: Option<&Model>,
    batch: &Batch,
    losses: &[f64],
) -> Result<Vec<bool>> {
    match reference {
        Some(reference) => Ok(keep.top(batch, &excess(losses, reference, batch)?)),
        None => Ok(batch.predicted()),
    }
}
