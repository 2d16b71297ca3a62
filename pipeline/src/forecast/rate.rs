//! Measures the FLOPs per second that this machine reaches on a model.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use tokensift_datasets::Row;
use tokensift_datasets::artifact::{Kind, Plan};
use tokensift_kernels::Precision;
use tokensift_lm::{Batch, Config, Model};

use crate::context::Context;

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
    pub config: Config,
    pub pass: Pass,
    /// The tokens in a row.
    pub length: f64,
    pub precision: Option<Precision>,
}

/// The rates so far, since the stages of later rounds are those of the first.
#[derive(Default)]
pub(super) struct Rates(HashMap<String, f64>);

impl Rates {
    pub fn of(&mut self, trial: &Trial, context: &Context) -> Result<f64> {
        let trial = Trial { length: trial.length.round().max(2.0), ..trial.clone() };
        let key = format!("{trial:?}");
        let rate = self.0.get(&key).map_or_else(|| trial.measure(context), |&rate| Ok(rate))?;
        self.0.insert(key, rate);
        Ok(rate)
    }
}

impl Trial {
    fn measure(&self, context: &Context) -> Result<f64> {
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
        let kernels = context.kernels(self.precision, &mut Plan::new(Kind::Scores))?;
        let model = Model::new(config, 0, &context.device)?.with_kernels(kernels);
        let time = || -> Result<Duration> {
            let started = Instant::now();
            match self.pass {
                Pass::Trunk => drop(model.hidden(&model.params().constants(), &batch)?),
                Pass::Losses => drop(model.losses(&batch)?),
                Pass::Gradient => drop(model.mean_gradient(&batch)?),
            }
            context.device.synchronize()?;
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
