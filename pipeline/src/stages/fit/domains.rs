//! The stage `fit domains`.

use tokensift_datasets::{Domains, Sources};
use tokensift_lm::Learner;
use tokensift_scoring::{Bliss, DomainWeights};

use super::bilevel::{BilevelOptions, PHASE};
use super::fitting::Fitting;
use crate::stages::job::TrainingJob;
use crate::stages::learn::final_mean;
use crate::stages::prelude::*;

/// Adam moves a domain's logit by about this much in a step.
const RATE: f64 = 0.03;

/// Mixture weights for domains, by BLISS's bilevel step, for train and export to sample by
#[derive(Clone, Debug, Args, Serialize)]
#[non_exhaustive]
pub struct FitDomains {
    /// The pool, the target and the output.
    #[command(flatten)]
    #[serde(flatten)]
    pub fitting: Fitting,
    /// Group some sources into one domain, such as web='c4-*' [default: a source's first folder, or
    /// its name without the shard's number]
    #[arg(long = "domain", value_name = "NAME=SOURCES", value_parser = named::<Sources>)]
    #[serde(rename = "domain", serialize_with = "pairs")]
    pub domains: Vec<(String, Sources)>,
    /// The proxy and the hyperparameters of BLISS.
    #[command(flatten)]
    #[serde(flatten)]
    pub bilevel: BilevelOptions,
}

impl Stage for FitDomains {
    fn check(&self) -> Result<(), Misuse> {
        self.bilevel.check()
    }

    fn make(&self, engine: &Engine) -> Result<Outcome> {
        let (mut plan, looping) = (Planner::new(Kind::Weights, engine), &self.bilevel.looping);
        let (pool, target) = self.fitting.open("domains", &mut plan)?;
        let mut lower =
            self.bilevel.open(&pool, &mut plan, |settings| settings.scorer_lr = RATE)?;
        plan.setting("domains", &self.domains);
        let domains = Domains::new(pool.store(), &self.domains)?;
        lower.recheck(&pool, &target, &self.fitting.out, &mut plan);

        TrainingJob::produce(&self.fitting.out, plan, |job| {
            let sample =
                pool.sample(std::mem::replace(&mut lower.settings.sample, 1.0), engine.seed());
            let sizes = domains.sizes(&sample);
            if sizes.iter().filter(|&&size| size > 0).count() < 2 {
                let cause = "has rows of only one domain, so there is nothing to weigh";
                let help = "name domains with [`domain`] NAME=SOURCES";
                bail!(Error::new(pool.artifact().path(), cause).help(help));
            }
            let even =
                domains.mix(&sample, &vec![1.0; sizes.len()], sample.count(), engine.seed())?;
            let (proxy, llm) = lower.prepare(&pool, looping, job)?;
            let weights = DomainWeights::new(domains.clone(), &sizes, &engine.device)?;
            let mut bliss = Bliss::new(proxy, weights, llm, &even, &target, lower.settings.clone());
            job.learn(PHASE, &mut bliss, lower.settings.steps, &looping.checkpoints)?;

            job.write(|folder| {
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

    fn estimate(&self, estimator: &mut Estimator) -> Result<Cost> {
        let tables = self.fitting.size(estimator)?;
        Ok(self.bilevel.estimate(&tables, estimator, |_| None, |_| ())?.0)
    }
}
