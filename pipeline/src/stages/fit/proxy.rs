//! The small model that a fit experiments on, and its warm-up.

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Args;
use tokensift_bilevel::AdamW;
use tokensift_datasets::Rows;
use tokensift_datasets::artifact::Plan;
use tokensift_kernels::Precision;
use tokensift_lm::{Config, Model, TrainSettings, Trainer};

use crate::cli::Misuse;
use crate::context::Context;
use crate::forecast::{Cost, Forecast, Pass, Table, Trial};
use crate::stages::bench::Bench;
use crate::stages::inputs::ModelInput;
use crate::stages::learn::Pacing;
use crate::values::at_least;

pub(crate) const PROXY_STEPS: u64 = 300;
const PHASE: &str = "warm-up";

#[derive(Debug, Args)]
pub(super) struct ProxyOptions {
    /// A warmed-up model folder, or a preset or config.json to warm up first
    #[arg(long, value_name = "MODEL", default_value = "nano")]
    proxy: PathBuf,
    /// Steps of that warm-up [default: 300]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    warmup_steps: Option<u64>,
}

pub(super) struct Proxy {
    pub input: ModelInput,
    /// It has no steps if the proxy comes trained.
    warmup: TrainSettings,
}

impl ProxyOptions {
    pub fn open(
        &self,
        pool: &Rows,
        batch_size: usize,
        context: &Context,
        plan: &mut Plan,
    ) -> Result<Proxy> {
        let input = ModelInput::trainable("proxy", &self.proxy, pool.store(), plan)?;
        if input.folder.is_some() && self.warmup_steps.is_some() {
            bail!(Misuse(
                "--warmup-steps is for a preset or a config, but --proxy is a trained model".into()
            ));
        }
        let steps = input.folder.is_none().then_some(self.warmup_steps.unwrap_or(PROXY_STEPS));
        plan.setting("warmup_steps", steps);
        let mut warmup = TrainSettings::new(&input.config, steps.unwrap_or(0));
        (warmup.batch_size, warmup.seed) = (batch_size, context.seed());
        Ok(Proxy { input, warmup })
    }

    /// The proxy's architecture, and the cost of its warm-up.
    pub fn forecast(
        &self,
        pool: &Table,
        batch_size: usize,
        forecast: &Forecast,
    ) -> Result<(Config, Cost)> {
        let (config, is_trained) = forecast.trainable(&self.proxy, pool)?;
        let steps = if is_trained { 0 } else { self.warmup_steps.unwrap_or(PROXY_STEPS) };
        let (rows, length) = (steps as f64 * batch_size as f64, pool.length);
        let cost = Cost {
            rows,
            flops: rows * config.flops(length).training(),
            memory: pool.sampling_bytes(),
            trial: Some(Trial {
                config: config.clone(),
                pass: Pass::Gradient,
                length,
                precision: Some(Precision::F32),
            }),
            ..Cost::default()
        };
        Ok((config, cost))
    }
}

impl Proxy {
    /// The proxy, with the optimizer of its warm-up here, if it has one. A checkpoint of any later
    /// phase holds both, so the warm-up is then left out.
    pub fn warm(
        &self,
        pool: &Rows,
        pacing: &Pacing,
        context: &Context,
        bench: &Bench,
    ) -> Result<(Model, AdamW)> {
        let model = pacing.limit(self.input.load(context)?, pool.store(), bench);
        let mut trainer = Trainer::new(model, pool, self.warmup.clone(), None);
        if self.warmup.steps > 0 && !bench.is_past(PHASE) {
            pacing.learn(PHASE, &mut trainer, self.warmup.steps, bench)?;
        }
        Ok(trainer.into_parts())
    }

    /// The cost of the warm-up.
    pub fn flops(&self, pool: &Rows) -> f64 {
        self.warmup.rows() * self.input.config.flops(pool.store().mean_length()).training()
    }
}
