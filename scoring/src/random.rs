//! The control for token masks: as many tokens, picked blindly.

use rand::Rng;
use tokensift_datasets::generator;
use tokensift_lm::{Batch, Result, TokenMask};

use crate::Keep;

/// Keeps a random share of the tokens.
pub struct RandomMask {
    keep: Keep,
    seed: u64,
}

impl RandomMask {
    /// A mask that depends on `seed` and the step alone.
    pub fn new(keep: Keep, seed: u64) -> Self {
        Self { keep, seed }
    }
}

impl TokenMask for RandomMask {
    fn needs_losses(&self) -> bool {
        false
    }

    fn keep(&mut self, step: u64, batch: &Batch, _: &[f64]) -> Result<Vec<bool>> {
        let draws = generator(self.seed, "random mask", &[step]).random_iter();
        Ok(self.keep.top(batch, &draws.take(batch.tokens().len()).collect::<Vec<f64>>()))
    }
}
