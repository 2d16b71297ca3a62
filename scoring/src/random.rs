//! The control for token masks: as many tokens, picked blindly.

use candle_core::Tensor;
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

    fn keep(&mut self, step: u64, batch: &Batch, losses: &Tensor) -> Result<Tensor> {
        let draws = generator(self.seed, "random mask", &[step]).random_iter::<f64>();
        self.keep.top(batch, &Tensor::from_iter(draws.take(batch.tokens().len()), losses.device())?)
    }
}
