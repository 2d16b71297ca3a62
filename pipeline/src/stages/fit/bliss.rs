//! The stage `fit bliss`.

use tokensift_lm::{Config, Learner, save_tokenizer};
use tokensift_scoring::{Bliss, BlissSettings};

use super::bilevel::{BilevelOptions, PHASE};
use super::fitting::Fitting;
use super::proxy::EarlierScorer;
use crate::stages::job::TrainingJob;
use crate::stages::learn::final_mean;
use crate::stages::prelude::*;

/// BLISS: bilevel influence scoring with a small proxy model
#[derive(Clone, Debug, Args, Serialize)]
#[non_exhaustive]
pub struct FitBliss {
    /// The pool, the target and the output.
    #[command(flatten)]
    #[serde(flatten)]
    pub fitting: Fitting,
    /// An earlier round's scorer to continue from [default: the proxy's trunk with a new head]
    #[arg(long, value_name = "SCORER")]
    pub scorer: Option<PathBuf>,
    /// The proxy and the hyperparameters of BLISS.
    #[command(flatten)]
    #[serde(flatten)]
    pub bilevel: BilevelOptions,
    /// Weight rows by their raw scores, without the softmax over the batch
    #[arg(long, help_heading = "Ablations")]
    pub no_softmax: bool,
    /// Skip the hypergradient: the score model minimizes the weighted loss of the target's rows
    #[arg(long, help_heading = "Ablations", conflicts_with_all = ["solver_lr", "solver_steps"])]
    pub single_level: bool,
}

impl Stage for FitBliss {
    fn check(&self) -> Result<(), Misuse> {
        self.bilevel.check()
    }

    fn make(&self, engine: &Engine) -> Result<Outcome> {
        let (mut plan, looping) = (Planner::new(Kind::Scorer, engine), &self.bilevel.looping);
        let (pool, target) = self.fitting.open("bliss", &mut plan)?;
        let lower = self.bilevel.open(&pool, &mut plan, |settings| {
            (settings.no_softmax, settings.single_level) = (self.no_softmax, self.single_level);
        })?;
        let earlier = EarlierScorer::open(self.scorer.as_deref(), pool.store(), &mut plan)?;
        lower.recheck(&pool, &target, &self.fitting.out, &mut plan);

        TrainingJob::produce(&self.fitting.out, plan, |job| {
            let (proxy, llm) = lower.prepare(&pool, looping, job)?;
            let scorer = earlier.or_new(&proxy, pool.store(), looping, job)?;
            let mut bliss = Bliss::new(proxy, scorer, llm, &pool, &target, lower.settings.clone());
            job.learn(PHASE, &mut bliss, lower.settings.steps, &looping.checkpoints)?;

            job.write(|folder| {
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

    fn estimate(&self, estimator: &mut Estimator) -> Result<Cost> {
        let tables = self.fitting.size(estimator)?;
        let earlier = self.scorer.as_ref().map(|path| estimator.model_in(path)).transpose()?;
        let scorer = |proxy: &Config| earlier.unwrap_or(Some(proxy.clone()));
        let adjust = |settings: &mut BlissSettings| settings.single_level = self.single_level;
        let (cost, scorer) = self.bilevel.estimate(&tables, estimator, scorer, adjust)?;
        estimator.expect_output(&self.fitting.out, tables.0, scorer);
        Ok(cost)
    }
}
