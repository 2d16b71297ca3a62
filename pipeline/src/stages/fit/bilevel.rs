//! The options and phases that `fit bliss` and `fit domains` share.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use tokensift_datasets::Rows;
use tokensift_datasets::artifact::Plan;
use tokensift_lm::{Config, Model};
use tokensift_scoring::{BlissSettings, Distillation, KlDirection, ProxyOptimizer};

use super::proxy::{Proxy, ProxyOptions};
use crate::context::Context;
use crate::forecast::{Cost, Forecast, Table, trunk_bytes, weight_bytes};
use crate::stages::bench::Bench;
use crate::stages::inputs::ModelInput;
use crate::stages::learn::Pacing;
use crate::stages::set;
use crate::values::{at_least, fraction, not_negative, one_of, positive};

pub(super) const PHASE: &str = "fit";

#[derive(Debug, Args)]
pub(super) struct BilevelOptions {
    #[command(flatten)]
    proxy: ProxyOptions,
    /// The model that the selection is for; the proxy is pulled toward its predictions
    #[arg(long, value_name = "MODEL")]
    llm: Option<PathBuf>,
    /// Updates of the upper level, T
    #[arg(long, value_name = "N", default_value_t = BlissSettings::STEPS, value_parser = at_least(1))]
    steps: u64,
    /// Rows per batch, over which the softmax is taken [default: 16]
    #[arg(long, value_name = "N", value_parser = at_least(2))]
    batch_size: Option<u64>,
    /// The share of the rows to fit on [default: 1]
    #[arg(long, value_name = "FRACTION", value_parser = fraction)]
    sample: Option<f64>,
    /// Updates of the proxy per step [default: 1]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    lower_steps: Option<u64>,
    /// How the proxy is updated [default: adam]
    #[arg(long, value_parser = one_of([("adam", ProxyOptimizer::Adam), ("sgd", ProxyOptimizer::Sgd)]))]
    proxy_optimizer: Option<ProxyOptimizer>,
    /// The proxy's peak learning rate, eta1 [default: by its width and --steps]
    #[arg(long, value_name = "X", value_parser = positive)]
    proxy_lr: Option<f64>,
    /// The step size of the linear solver GDLS, eta2 [default: 0.01]
    #[arg(long, value_name = "X", value_parser = positive)]
    solver_lr: Option<f64>,
    /// The steps of that solver, K; each after the first takes a Hessian product [default: 1]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    solver_steps: Option<u64>,
    /// The upper level's peak learning rate, eta3 [default: by the proxy's width and --steps; for
    /// domains 0.03]
    #[arg(long, value_name = "X", value_parser = positive)]
    scorer_lr: Option<f64>,
    /// The weight of the divergence between proxy and LLM, gamma [default: 0.01]
    #[arg(long, value_name = "X", requires = "llm", value_parser = not_negative)]
    kl_weight: Option<f64>,
    /// The weight of the proxy's squared norm, lambda [default: 1e-6]
    #[arg(long, value_name = "X", value_parser = not_negative)]
    weight_decay: Option<f64>,
    /// Which divergence: KL(proxy || LLM) as in the paper, or the reverse [default: proxy-llm]
    #[arg(long, requires = "llm", value_parser = one_of([("proxy-llm", KlDirection::ProxyLlm), ("llm-proxy", KlDirection::LlmProxy)]))]
    kl_direction: Option<KlDirection>,
    /// Rows in each update of the proxy [default: --batch-size]
    #[arg(long, value_name = "N", value_parser = at_least(2))]
    lower_batch_size: Option<u64>,
    /// First train the proxy on that divergence alone, for this many steps
    #[arg(long, value_name = "N", requires = "llm", value_parser = at_least(1))]
    distill_steps: Option<u64>,
    /// Put the proxy back to where the fit began, after every N steps
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    reset_every: Option<u64>,
    #[command(flatten)]
    pub pacing: Pacing,
}

/// The lower level's models, checked but not loaded.
pub(super) struct Lower {
    pub proxy: Proxy,
    llm: Option<ModelInput>,
    pub settings: BlissSettings,
}

impl BilevelOptions {
    /// `adjust` changes the default settings, before the options do.
    pub fn open(
        &self,
        pool: &Rows,
        context: &Context,
        plan: &mut Plan,
        adjust: impl FnOnce(&mut BlissSettings),
    ) -> Result<Lower> {
        let proxy = self.proxy.open(pool, self.batch_size(), context, plan)?;
        let llm = self
            .llm
            .as_ref()
            .map(|llm| ModelInput::trained("LLM", llm, pool.store(), plan))
            .transpose()?;
        let mut settings = self.settings(&proxy.input.config, adjust);
        settings.seed = context.seed();
        plan.settings(&settings);
        self.pacing.plan(plan);
        Ok(Lower { proxy, llm, settings })
    }

    fn batch_size(&self) -> usize {
        self.batch_size.map_or(BlissSettings::BATCH_SIZE, |size| size as usize)
    }

    fn settings(&self, proxy: &Config, adjust: impl FnOnce(&mut BlissSettings)) -> BlissSettings {
        let mut settings = BlissSettings::new(proxy, self.steps);
        adjust(&mut settings);
        set(&mut settings.batch_size, self.batch_size.map(|size| size as usize));
        set(&mut settings.sample, self.sample);
        set(&mut settings.lower_steps, self.lower_steps);
        set(&mut settings.proxy_optimizer, self.proxy_optimizer);
        set(&mut settings.proxy_lr, self.proxy_lr);
        set(&mut settings.solver_lr, self.solver_lr);
        set(&mut settings.solver_steps, self.solver_steps.map(|steps| steps as usize));
        set(&mut settings.scorer_lr, self.scorer_lr);
        set(&mut settings.kl_weight, self.kl_weight);
        set(&mut settings.weight_decay, self.weight_decay);
        settings.lower_batch_size = self.lower_batch_size.map(|size| size as usize);
        settings.kl_direction = self.kl_direction.filter(|&way| way != KlDirection::ProxyLlm);
        (settings.distill_steps, settings.reset_every) = (self.distill_steps, self.reset_every);
        settings
    }

    /// The cost of the fit, and the architecture of its score model. `scorer` gives that from the
    /// proxy's, if there is one.
    pub fn forecast(
        &self,
        (pool, target): &(Table, Table),
        forecast: &Forecast,
        scorer: impl FnOnce(&Config) -> Result<Option<Config>>,
        adjust: impl FnOnce(&mut BlissSettings),
    ) -> Result<(Cost, Option<Config>)> {
        let (proxy, mut cost) = self.proxy.forecast(pool, self.batch_size(), forecast)?;
        let llm = self.llm.as_ref().map(|llm| forecast.model(llm)).transpose()?;
        let (settings, scorer) = (self.settings(&proxy, adjust), scorer(&proxy)?);
        let scoring = |length| scorer.as_ref().map_or(0.0, |scorer| scorer.flops(length).trunk);
        cost.flops += settings.flops(&proxy, llm.as_ref(), scoring, [pool.length, target.length]);
        let lower_rows = settings.lower_batch_size.unwrap_or(settings.batch_size) as f64;
        cost.rows += settings.steps as f64
            * (2.0 * settings.batch_size as f64 + settings.lower_steps as f64 * lower_rows);
        cost.tokens = cost.rows * pool.length;
        cost.disk = scorer
            .as_ref()
            .map_or(0.0, |scorer| trunk_bytes(scorer) + pool.tokenizer.json().len() as f64);
        // Beside the proxy and its moments: two gradients, z, and a step along z in each direction.
        cost.memory += 9.0 * weight_bytes(&proxy)
            + scorer.as_ref().map_or(0.0, |scorer| 4.0 * trunk_bytes(scorer))
            + llm.as_ref().map_or(0.0, weight_bytes)
            + self.pacing.activation_bytes(&proxy, settings.batch_size, pool.length);
        Ok((cost, scorer))
    }
}

impl Lower {
    /// The proxy, warmed up and distilled, and the LLM.
    pub fn prepare(
        &self,
        pool: &Rows,
        pacing: &Pacing,
        context: &Context,
        bench: &Bench,
    ) -> Result<(Model, Option<Model>)> {
        let (mut proxy, _) = self.proxy.warm(pool, pacing, context, bench)?;
        let llm = self
            .llm
            .as_ref()
            .map(|llm| llm.load(context))
            .transpose()?
            .map(|llm| pacing.limit(llm, pool.store(), bench));
        if let (Some(steps), Some(llm), None) =
            (self.settings.distill_steps, &llm, bench.checkpoint_of(PHASE))
        {
            let mut distillation =
                Distillation::new(proxy, llm.clone(), pool, self.settings.clone());
            pacing.learn("distill", &mut distillation, steps, bench)?;
            proxy = distillation.proxy().clone();
        }
        Ok((proxy, llm))
    }
}
