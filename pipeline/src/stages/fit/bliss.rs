//! `tokensift fit bliss`

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde_json::json;
use tokensift_datasets::artifact::{Kind, Plan, Summary};
use tokensift_lm::{Learner, save_tokenizer};
use tokensift_scoring::{Bliss, ScoreModel};

use super::Fitting;
use super::bilevel::{BilevelOptions, PHASE};
use crate::context::{Context, Outcome};
use crate::forecast::{Cost, Forecast};
use crate::stages::Stage;
use crate::stages::bench::Bench;
use crate::stages::inputs::ScorerInput;
use crate::stages::learn::final_mean;

#[derive(Debug, Args)]
pub(crate) struct FitBliss {
    #[command(flatten)]
    fitting: Fitting,
    /// An earlier round's scorer to go on from [default: the proxy's trunk with a new head]
    #[arg(long, value_name = "SCORER")]
    scorer: Option<PathBuf>,
    #[command(flatten)]
    bilevel: BilevelOptions,
    /// Weigh rows by their scores as they are
    #[arg(long, help_heading = "Ablations")]
    no_softmax: bool,
    /// Take no hypergradient: the score model lowers the weighted loss of the target's rows
    #[arg(long, help_heading = "Ablations", conflicts_with_all = ["solver_lr", "solver_steps"])]
    single_level: bool,
}

impl Stage for FitBliss {
    fn run(&self, context: &Context) -> Result<Outcome> {
        let (mut plan, pacing) = (Plan::new(Kind::Scorer), &self.bilevel.pacing);
        let (pool, target) = self.fitting.open("bliss", &mut plan)?;
        let lower = self.bilevel.open(&pool, context, &mut plan, |settings| {
            (settings.no_softmax, settings.single_level) = (self.no_softmax, self.single_level);
        })?;
        let earlier = ScorerInput::earlier(self.scorer.as_deref(), pool.store(), &mut plan)?;

        Bench::produce(context, &self.fitting.out, plan, |bench| {
            let (proxy, llm) = lower.prepare(&pool, pacing, context, bench)?;
            let scorer = earlier
                .map_or_else(|| Ok(ScoreModel::new(&proxy)?), |earlier| earlier.model(context))?
                .with_ranks(bench.team.ranks());
            let mut bliss = Bliss::new(proxy, scorer, llm, &pool, &target, lower.settings.clone());
            pacing.learn(PHASE, &mut bliss, lower.settings.steps, bench)?;

            bench.write(|folder| {
                bliss.scorer().save(folder)?;
                bliss.metrics().write(folder)?;
                save_tokenizer(pool.store(), folder)?;
                Ok(Summary::new(json!({
                    "steps": lower.settings.steps,
                    "target_loss": final_mean(bliss.metrics(), "target_loss"),
                    "flops": lower.proxy.flops(&pool) + bliss.flops(),
                })))
            })
        })
    }

    fn forecast(&self, forecast: &mut Forecast, _: &Context) -> Result<Cost> {
        let tables = self.fitting.foreseen(forecast)?;
        let (cost, scorer) = self.bilevel.forecast(
            &tables,
            forecast,
            |proxy| {
                self.scorer.as_ref().map_or(Ok(Some(proxy.clone())), |path| forecast.model_in(path))
            },
            |settings| settings.single_level = self.single_level,
        )?;
        forecast.foresee(&self.fitting.out, tables.0, scorer);
        Ok(cost)
    }
}
