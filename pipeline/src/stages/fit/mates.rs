//! `tokensift fit mates`

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde_json::json;
use tokensift_datasets::artifact::{Kind, Plan, Summary};
use tokensift_lm::{Config, Learner, Trainer, save_tokenizer};
use tokensift_scoring::{Mates, MatesSettings, ScoreModel};

use super::Fitting;
use super::proxy::ProxyOptions;
use crate::context::{Context, Outcome};
use crate::forecast::{Cost, Forecast, trunk_bytes, weight_bytes};
use crate::stages::bench::Bench;
use crate::stages::inputs::ScorerInput;
use crate::stages::learn::Pacing;
use crate::stages::{Stage, set};
use crate::values::{at_least, positive};

#[derive(Debug, Args)]
pub(crate) struct FitMates {
    #[command(flatten)]
    fitting: Fitting,
    #[command(flatten)]
    proxy: ProxyOptions,
    /// An earlier round's scorer to go on from [default: the proxy's trunk with a new head]
    #[arg(long, value_name = "SCORER")]
    scorer: Option<PathBuf>,
    /// Rows whose influence is measured, by one step of the proxy on each
    #[arg(long, value_name = "N", default_value = "1000", value_parser = at_least(2))]
    probes: u64,
    /// The target's rows on which it is measured [default: 32]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    target_rows: Option<u64>,
    /// The learning rate of that step [default: by the proxy's width]
    #[arg(long, value_name = "X", value_parser = positive)]
    probe_lr: Option<f64>,
    /// Updates of the score model [default: four passes over the probes]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    steps: Option<u64>,
    /// Rows in each of those
    #[arg(long, value_name = "N", default_value = "16", value_parser = at_least(1))]
    batch_size: u64,
    /// The score model's peak learning rate [default: by the proxy's width]
    #[arg(long, value_name = "X", value_parser = positive)]
    scorer_lr: Option<f64>,
    #[command(flatten)]
    pacing: Pacing,
}

impl FitMates {
    fn settings(&self, proxy: &Config) -> MatesSettings {
        let mut settings = MatesSettings::new(proxy, self.probes, self.batch_size as usize);
        set(&mut settings.target_rows, self.target_rows.map(|rows| rows as usize));
        set(&mut settings.probe_lr, self.probe_lr);
        set(&mut settings.steps, self.steps);
        set(&mut settings.scorer_lr, self.scorer_lr);
        settings
    }
}

impl Stage for FitMates {
    fn run(&self, context: &Context) -> Result<Outcome> {
        let mut plan = Plan::new(Kind::Scorer);
        let (pool, target) = self.fitting.open("mates", &mut plan)?;
        let proxy = self.proxy.open(&pool, self.batch_size as usize, context, &mut plan)?;
        let carried = proxy.input.optimizer_state(&mut plan)?;
        let earlier = ScorerInput::earlier(self.scorer.as_deref(), pool.store(), &mut plan)?;
        let mut settings = self.settings(&proxy.input.config);
        settings.seed = context.seed();
        plan.settings(&settings);
        self.pacing.plan(&mut plan);

        context.produce(&self.fitting.out, plan, |output| {
            let bench = &Bench::alone(output);
            let (model, mut optimizer) = proxy.warm(&pool, &self.pacing, context, bench)?;
            if let Some(folder) = carried {
                optimizer.restore(&folder.join(Trainer::OPTIMIZER_FILE), model.params())?;
            }
            let scorer = earlier
                .map_or_else(|| Ok(ScoreModel::new(&model)?), |earlier| earlier.model(context))?;
            let mut mates =
                Mates::new((model, optimizer), scorer, &pool, &target, settings.clone())?;
            self.pacing.learn("fit", &mut mates, settings.probes + settings.steps, bench)?;

            mates.scorer().save(&output.folder())?;
            mates.metrics().write(&output.folder())?;
            save_tokenizer(pool.store(), &output.folder())?;
            Ok(Summary::new(json!({
                "probes": settings.probes,
                "steps": settings.steps,
                "held_out_spearman": mates.held_out_correlation()?,
                "flops": proxy.flops(&pool) + mates.flops(pool.store().mean_length()),
            })))
        })
    }

    fn forecast(&self, forecast: &mut Forecast, _: &Context) -> Result<Cost> {
        let (pool, target) = self.fitting.foreseen(forecast)?;
        let (proxy, mut cost) = self.proxy.forecast(&pool, self.batch_size as usize, forecast)?;
        let scorer = self.scorer.as_ref().map_or(Ok(proxy.clone()), |path| forecast.model(path))?;
        let (settings, length) = (self.settings(&proxy), pool.length);
        let judging =
            target.rows.min(settings.target_rows as f64) * proxy.flops(target.length).forward;
        cost.flops += settings.flops(&proxy, scorer.flops(length).trunk, length, judging);
        cost.rows += (settings.probes + settings.steps * self.batch_size) as f64;
        cost.tokens = cost.rows * length;
        cost.disk = trunk_bytes(&scorer) + pool.tokenizer.json().len() as f64;
        // The proxy and its moments, a copy of all three for each probe, and a gradient.
        cost.memory += 7.0 * weight_bytes(&proxy)
            + 4.0 * trunk_bytes(&scorer)
            + self.pacing.activation_bytes(&scorer, settings.batch_size, length);
        forecast.foresee(&self.fitting.out, pool, Some(scorer));
        Ok(cost)
    }
}
