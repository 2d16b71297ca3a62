//! The options and phases that `fit bliss` and `fit domains` share.

use tokensift_kernels::Divergence;
use tokensift_lm::{Config, Model};
use tokensift_scoring::{BlissSettings, DifferenceStep, Distillation, ProxyOptimizer};

use super::proxy::{Proxy, ProxyOptions};
use crate::stages::inputs::ModelInput;
use crate::stages::job::TrainingJob;
use crate::stages::learn::LoopOptions;
use crate::stages::prelude::*;

pub(super) const PHASE: &str = "fit";

/// The proxy and the hyperparameters of BLISS.
#[derive(Clone, Debug, Args, Serialize)]
#[non_exhaustive]
pub struct BilevelOptions {
    /// The proxy model.
    #[command(flatten)]
    #[serde(flatten)]
    pub proxy: ProxyOptions,
    /// The model that the selection is for; a KL term distills it into the proxy
    #[arg(long, value_name = "MODEL")]
    pub llm: Option<PathBuf>,
    /// Upper-level steps, T
    #[arg(long, value_name = "N", default_value_t = BlissSettings::STEPS, value_parser = at_least(1))]
    pub steps: u64,
    /// Rows per batch, over which the softmax is taken [default: 16]
    #[arg(long, value_name = "N", value_parser = at_least(2))]
    pub batch_size: Option<u64>,
    /// The fraction of the pool's rows to fit on [default: 1]
    #[arg(long, value_name = "FRACTION", value_parser = fraction)]
    pub sample: Option<f64>,
    /// Lower-level (proxy) steps per upper-level step [default: 1]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    pub lower_steps: Option<u64>,
    /// The proxy's optimizer [default: adam]
    #[arg(long, value_parser = one_of([("adam", ProxyOptimizer::Adam), ("sgd", ProxyOptimizer::Sgd)]))]
    pub proxy_optimizer: Option<ProxyOptimizer>,
    /// The proxy's peak learning rate, eta1 [default: by its width and --steps]
    #[arg(long, value_name = "X", value_parser = positive)]
    pub proxy_lr: Option<f64>,
    /// The step size of the linear solver GDLS, eta2 [default: 0.01]
    #[arg(long, value_name = "X", value_parser = positive)]
    pub solver_lr: Option<f64>,
    /// GDLS steps, K; each after the first costs a Hessian-vector product [default: 1]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    pub solver_steps: Option<u64>,
    /// The upper level's peak learning rate, eta3 [default: by the proxy's width and --steps; for
    /// domains 0.03]
    #[arg(long, value_name = "X", value_parser = positive)]
    pub scorer_lr: Option<f64>,
    /// The weight of the KL divergence between proxy and LLM, gamma [default: 0.01]
    #[arg(long, value_name = "X", value_parser = not_negative)]
    pub kl_weight: Option<f64>,
    /// The proxy's L2 penalty, lambda [default: 1e-6]
    #[arg(long, value_name = "X", value_parser = not_negative)]
    pub weight_decay: Option<f64>,
    /// The direction of the KL term: KL(proxy || LLM) as in the paper, or the reverse [default: proxy-llm]
    #[arg(long, value_parser = one_of([("proxy-llm", Divergence::StudentFirst), ("llm-proxy", Divergence::TeacherFirst)]))]
    pub kl_direction: Option<Divergence>,
    /// The proxy's batch size [default: --batch-size]
    #[arg(long, value_name = "N", value_parser = at_least(2))]
    pub lower_batch_size: Option<u64>,
    /// First distill --llm into the proxy for this many steps
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    pub distill_steps: Option<u64>,
    /// Reset the proxy to its starting weights every N steps
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    pub reset_every: Option<u64>,
    /// Micro-batches and checkpoints.
    #[command(flatten)]
    #[serde(flatten)]
    pub looping: LoopOptions,
}

/// The lower level's models, checked but not loaded.
pub(crate) struct Lower {
    pub proxy: Proxy,
    llm: Option<ModelInput>,
    pub settings: BlissSettings,
}

impl BilevelOptions {
    pub(crate) fn check(&self) -> Result<(), Misuse> {
        let distills =
            self.kl_weight.is_some() || self.kl_direction.is_some() || self.distill_steps.is_some();
        let message = "[`kl_weight`], [`kl_direction`] and [`distill_steps`] need [`llm`]";
        needs(distills, self.llm.is_some(), message)
    }

    /// `adjust` changes the default settings, before the options do.
    pub(crate) fn open(
        &self,
        pool: &Rows,
        plan: &mut Planner,
        adjust: impl FnOnce(&mut BlissSettings),
    ) -> Result<Lower> {
        let proxy = self.proxy.open(pool, self.batch_size(), plan)?;
        let open = |llm: &PathBuf| ModelInput::open("LLM", llm, Some(pool.store()), plan);
        let llm = self.llm.as_ref().map(open).transpose()?;
        let mut settings = self.settings(&proxy.input.config, adjust);
        settings.seed = plan.engine.seed();
        plan.settings(&settings);
        self.looping.plan(plan);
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
        settings.divergence = self.kl_direction.filter(|&way| way != Divergence::StudentFirst);
        (settings.distill_steps, settings.reset_every) = (self.distill_steps, self.reset_every);
        settings
    }

    /// The cost of the fit, and the architecture of its score model. `scorer` gives that from the
    /// proxy's, if there is one.
    pub(crate) fn estimate(
        &self,
        (pool, target): &(Table, Table),
        estimator: &Estimator,
        scorer: impl FnOnce(&Config) -> Option<Config>,
        adjust: impl FnOnce(&mut BlissSettings),
    ) -> Result<(Cost, Option<Config>)> {
        let (proxy, mut cost) = self.proxy.estimate(pool, self.batch_size(), estimator)?;
        let llm = self.llm.as_ref().map(|llm| estimator.model(llm)).transpose()?;
        let (settings, scorer) = (self.settings(&proxy, adjust), scorer(&proxy));
        let scoring = |length| scorer.as_ref().map_or(0.0, |scorer| scorer.flops(length).trunk);
        cost.flops += settings.flops(&proxy, llm.as_ref(), scoring, [pool.length, target.length]);
        let lower_rows = settings.lower_batch_size.unwrap_or(settings.batch_size) as f64;
        cost.rows += settings.steps as f64
            * (2.0 * settings.batch_size as f64 + settings.lower_steps as f64 * lower_rows);
        cost.tokens = cost.rows * pool.length;
        let trunk = scorer.as_ref().map(trunk_bytes);
        cost.disk = trunk.map_or(0.0, |trunk| trunk + pool.tokenizer.bytes());
        // Beside the proxy and its moments: two gradients, z, and a step along z in each direction.
        cost.memory += 9.0 * weight_bytes(&proxy)
            + 4.0 * trunk.unwrap_or(0.0)
            + llm.as_ref().map_or(0.0, weight_bytes)
            + self.looping.activation_bytes(&proxy, settings.batch_size, pool.length);
        Ok((cost, scorer))
    }
}

impl Lower {
    /// An earlier revision always took the default step for its differences.
    pub fn recheck(&self, pool: &Rows, target: &Rows, out: &Path, plan: &mut Planner) {
        let engine = plan.engine;
        plan.recheck(out, |_| {
            if self.proxy.input.folder.is_none() || self.settings.single_level {
                return Ok(None);
            }
            let find = || {
                anyhow::Ok(DifferenceStep::find(
                    &self.proxy.input.load(engine)?,
                    pool,
                    target,
                    &self.settings,
                )?)
            };
            let fault = "its finite differences took too long a step for this proxy";
            Ok(find().map_or_else(
                |cause| Some(cause.to_string()),
                |step| step.is_shortened().then(|| fault.into()),
            ))
        });
    }

    /// The proxy, warmed up and distilled, and the LLM.
    pub fn prepare(
        &self,
        pool: &Rows,
        looping: &LoopOptions,
        job: &TrainingJob,
    ) -> Result<(Model, Option<Model>)> {
        let (mut proxy, _) = self.proxy.warm(pool, looping, job)?;
        let llm = self.llm.as_ref().map(|llm| looping.load(llm, pool.store(), job)).transpose()?;
        if let (Some(steps), Some(llm), None) =
            (self.settings.distill_steps, &llm, job.checkpoint_of(PHASE))
        {
            let mut distillation =
                Distillation::new(proxy, llm.clone(), pool, self.settings.clone());
            job.learn("distill", &mut distillation, steps, &looping.checkpoints)?;
            proxy = distillation.proxy().clone();
        }
        Ok((proxy, llm))
    }
}
