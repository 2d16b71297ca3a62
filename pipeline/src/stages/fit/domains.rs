//! `tokensift fit domains`

use anyhow::{Result, bail};
use clap::Args;
use tokensift_datasets::artifact::{Kind, Plan};
use tokensift_datasets::{Domains, Error, Sources};
use tokensift_lm::Learner;
use tokensift_scoring::{Bliss, DomainWeights};

use super::Fitting;
use super::bilevel::{BilevelOptions, PHASE};
use crate::context::{Context, Outcome};
use crate::forecast::{Cost, Forecast};
use crate::stages::Stage;
use crate::stages::bench::Bench;
use crate::stages::learn::final_mean;
use crate::values::named;

/// Adam moves a domain's logit by about this much in a step.
const RATE: f64 = 0.03;

#[derive(Debug, Args)]
pub(crate) struct FitDomains {
    #[command(flatten)]
    fitting: Fitting,
    /// Make one domain of some sources, such as web='c4-*' [default: a source's first folder, or
    /// its name without the shard's number]
    #[arg(long = "domain", value_name = "NAME=SOURCES", value_parser = named::<Sources>)]
    domains: Vec<(String, Sources)>,
    #[command(flatten)]
    bilevel: BilevelOptions,
}

impl Stage for FitDomains {
    fn run(&self, context: &Context) -> Result<Outcome> {
        let (mut plan, pacing) = (Plan::new(Kind::Weights), &self.bilevel.pacing);
        let (pool, target) = self.fitting.open("domains", &mut plan)?;
        let mut lower =
            self.bilevel.open(&pool, context, &mut plan, |settings| settings.scorer_lr = RATE)?;
        plan.setting("domains", &self.domains);
        let domains = Domains::new(pool.store(), &self.domains)?;

        Bench::produce(context, &self.fitting.out, plan, |bench| {
            let sample =
                pool.sample(std::mem::replace(&mut lower.settings.sample, 1.0), context.seed());
            let sizes = domains.sizes(&sample);
            if sizes.iter().filter(|&&size| size > 0).count() < 2 {
                bail!(
                    Error::new(
                        pool.artifact().path(),
                        "has rows of only one domain, so there is nothing to weigh"
                    )
                    .help("name domains with --domain NAME=SOURCES")
                );
            }
            let even =
                domains.mix(&sample, &vec![1.0; sizes.len()], sample.count(), context.seed())?;
            let (proxy, llm) = lower.prepare(&pool, pacing, context, bench)?;
            let weights = DomainWeights::new(domains.clone(), &sizes, &context.device)?;
            let mut bliss = Bliss::new(proxy, weights, llm, &even, &target, lower.settings.clone());
            pacing.learn(PHASE, &mut bliss, lower.settings.steps, bench)?;

            bench.write(|folder| {
                bliss.metrics().write(folder)?;
                let mut summary = domains.summary(&bliss.scorer().weights()?);
                summary.counts.extend([
                    ("steps".into(), lower.settings.steps.into()),
                    ("target_loss".into(), final_mean(bliss.metrics(), "target_loss").into()),
                    ("flops".into(), (lower.proxy.flops(&pool) + bliss.flops()).into()),
                ]);
                Ok(summary)
            })
        })
    }

    fn forecast(&self, forecast: &mut Forecast, _: &Context) -> Result<Cost> {
        let tables = self.fitting.foreseen(forecast)?;
        Ok(self.bilevel.forecast(&tables, forecast, |_| Ok(None), |_| ())?.0)
    }
}
