//! Measures how fast this machine runs a model or a learner.

use std::time::{Duration, Instant};

use anyhow::Result;
use tokensift_datasets::Row;
use tokensift_datasets::artifact::Kind;
use tokensift_kernels::Precision;
use tokensift_lm::{Batch, Config, Learner, Model};

use crate::engine::Engine;
use crate::planner::Planner;

/// A model's layers are alike, so these few stand for all.
const LAYERS: usize = 2;
const BATCH_TOKENS: f64 = 4096.0;
/// A batch is made smaller to stay below this.
const BATCH_FLOPS: f64 = 2e11;
const DURATION: Duration = Duration::from_millis(400);

/// What most of a stage's time goes to.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Pass {
    Trunk,
    Losses,
    Gradient,
}

#[derive(Clone, Debug)]
pub(crate) struct Trial {
    config: Config,
    pass: Pass,
    /// The tokens in a row.
    length: f64,
    precision: Option<Precision>,
}

/// The seconds that `learner` takes for `steps` steps, from a few of them. The first pays for memory
/// that later ones reuse, so it is counted only once.
pub(crate) fn time_steps(learner: &mut dyn Learner, steps: u64) -> Result<f64> {
    let started = Instant::now();
    learner.step()?;
    let first = started.elapsed();
    let mut timed = 0;
    while timed + 1 < steps && (timed < 2 || started.elapsed() < first + DURATION) {
        learner.step()?;
        timed += 1;
    }
    let each = (started.elapsed() - first).as_secs_f64() / timed.max(1) as f64;
    Ok(first.as_secs_f64() + each * (steps - 1) as f64)
}

impl Trial {
    pub fn new(config: &Config, pass: Pass, length: f64, precision: Option<Precision>) -> Self {
        Self { config: config.clone(), pass, length: length.round().max(2.0), precision }
    }

    /// In FLOPs per second.
    pub fn measure(&self, engine: &Engine) -> Result<f64> {
        let config = self.config.shortened(LAYERS);
        let row = config.flops(self.length);
        let row_flops = match self.pass {
            Pass::Trunk => row.trunk,
            Pass::Losses => row.forward,
            Pass::Gradient => row.training(),
        };
        let rows = (BATCH_TOKENS / self.length).min(BATCH_FLOPS / row_flops).floor().max(1.0);
        let tokens = (0..self.length as usize).map(|at| (at % config.vocabulary_size()) as u32);
        let batch = Batch::new(&vec![Row::new(0, tokens.collect()); rows as usize]);
        let kernels = Planner::new(Kind::Scores, engine).kernels(self.precision)?;
        let model = Model::new(config, 0, &engine.device)?.with_kernels(kernels);
        let time = || -> Result<Duration> {
            let started = Instant::now();
            match self.pass {
                Pass::Trunk => drop(model.hidden_states(&batch)?),
                Pass::Losses => drop(model.losses(&batch)?),
                Pass::Gradient => drop(model.mean_gradient(&batch)?),
            }
            engine.device.synchronize()?;
            Ok(started.elapsed())
        };
        // The first pass pays for memory that later ones reuse.
        time()?;
        let (mut passes, mut spent) = (0.0, Duration::ZERO);
        while spent < DURATION {
            (passes, spent) = (passes + 1.0, spent + time()?);
        }
        Ok(passes * rows * row_flops / spent.as_secs_f64())
    }
}
