//! The hyperparameters of BLISS, and their defaults.

use serde::Serialize;
use tokensift_lm::Config;

/// How the proxy takes its steps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum ProxyOptimizer {
    /// As in the authors' code, with the gradient clipped to length 1.
    Adam,
    /// As line 9 of Algorithm 1 is written.
    Sgd,
}

/// One round of BLISS. The letters are the paper's.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct BlissSettings {
    /// Updates of the score model: T.
    pub steps: u64,
    /// Rows in every batch.
    pub batch_size: usize,
    /// Updates of the proxy before each of those.
    pub lower_steps: u64,
    /// How the proxy is updated.
    pub proxy_optimizer: ProxyOptimizer,
    /// The proxy's peak learning rate: η₁.
    pub proxy_lr: f64,
    /// The step size of GDLS: η₂.
    pub solver_lr: f64,
    /// The steps of GDLS: K.
    pub solver_steps: usize,
    /// The score model's peak learning rate: η₃.
    pub scorer_lr: f64,
    /// The weight of the divergence from the LLM: γ.
    pub kl_weight: f64,
    /// The weight of the proxy's squared norm: λ.
    pub weight_decay: f64,
    /// The share of the pool that batches are drawn from.
    pub sample: f64,
    /// Decides that sample and the order of the rows.
    pub seed: u64,
}

impl BlissSettings {
    /// The default number of steps.
    pub const STEPS: u64 = 300;

    /// The defaults for `steps` steps with a proxy like `config`.
    pub fn new(config: &Config, steps: u64) -> Self {
        // Longer runs take shorter steps, so that the proxy ends about as far from its start.
        let pace = config.default_learning_rate()
            * (Self::STEPS as f64 / steps.max(Self::STEPS) as f64).sqrt();
        Self {
            steps,
            batch_size: 16,
            lower_steps: 1,
            proxy_optimizer: ProxyOptimizer::Adam,
            proxy_lr: pace / 3.0,
            solver_lr: 1e-2,
            solver_steps: 1,
            scorer_lr: pace,
            kl_weight: 1e-2,
            weight_decay: 1e-6,
            sample: 1.0,
            seed: 0,
        }
    }
}
