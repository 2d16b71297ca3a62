//! The settings of a tuning run, and their defaults.

use serde::Serialize;

use super::Size;

/// How hyperparameters are found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Search {
    /// By one run of a Self-Tuning Network.
    Stn,
    /// By runs of the plain network at points of a grid.
    Grid,
    /// By such runs at uniform draws.
    Random,
    /// Not at all: one such run at their initial values, as a control.
    None,
}

/// The letters are those of the paper's Algorithm 1.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct StnSettings {
    /// The method.
    pub search: Search,
    /// Training steps in one run.
    pub steps: u64,
    /// The runs of a baseline. By default, as many as match the FLOPs of one STN run, rounded up.
    pub trials: Option<u64>,
    /// The weights' peak learning rate: α₁.
    pub lr: f64,
    /// AdamW's decay of matrices.
    pub weight_decay: f64,
    /// Training steps in each round of the alternation: T_train.
    pub train_steps: u64,
    /// Validation steps in each round: T_valid.
    pub valid_steps: u64,
    /// Training steps before the first validation step.
    pub warmup_steps: u64,
    /// The hyperparameters' learning rate: α₂.
    pub hyper_lr: f64,
    /// The initial standard deviation of the perturbations: σ.
    pub scale: f64,
    /// The learning rate of its logarithm: α₃.
    pub scale_lr: f64,
    /// The weight of their entropy: τ.
    pub entropy_weight: f64,
    /// Whether layers respond to λ + ε as in the paper, and not to ε alone.
    pub uncentred: bool,
    /// Whether a transformer's embedding and output layer respond too. The other networks' always do.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub all_layers: bool,
    /// Steps between evaluations on the whole validation set.
    pub eval_every: u64,
    /// Whether the schedule ends at the step with the lowest validation loss.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub cut_schedule: bool,
    /// The random seed.
    pub seed: u64,
}

impl StnSettings {
    /// The defaults for `steps` steps of a network of this `size`.
    pub fn new(size: &Size, steps: u64) -> Self {
        Self {
            search: Search::Stn,
            steps,
            trials: None,
            lr: size.lr,
            weight_decay: size.weight_decay,
            train_steps: 2,
            valid_steps: 1,
            warmup_steps: size.epoch_steps.min(steps / 10),
            // A short run must be able to cross the range of λ too.
            hyper_lr: (30.0 / steps as f64).clamp(0.003, 0.1),
            scale: 1.0,
            scale_lr: 0.003,
            entropy_weight: 0.001,
            uncentred: false,
            all_layers: false,
            eval_every: steps.div_ceil(20),
            cut_schedule: false,
            seed: 0,
        }
    }

    /// Of one run of STN. A validation step needs no gradient of the weights.
    fn stn_flops(&self, size: &Size) -> f64 {
        let turns = self.steps.saturating_sub(self.warmup_steps) / self.train_steps;
        let forward = size.responsive_flops + if self.all_layers { size.table_flops } else { 0.0 };
        forward * (3.0 * self.steps as f64 + 2.0 * (turns * self.valid_steps) as f64)
    }

    /// The runs that it takes.
    pub fn runs(&self, size: &Size) -> u64 {
        let matching = (self.stn_flops(size) / (3.0 * size.flops * self.steps as f64)).ceil();
        match self.search {
            Search::Stn | Search::None => 1,
            Search::Grid | Search::Random => self.trials.unwrap_or(matching as u64),
        }
    }

    /// The FLOPs of all their steps, without the periodic evaluations.
    pub fn flops(&self, size: &Size) -> f64 {
        match self.search {
            Search::Stn => self.stn_flops(size),
            _ => 3.0 * size.flops * (self.runs(size) * self.steps) as f64,
        }
    }
}
