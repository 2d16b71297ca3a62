//! BLISS: fits a score model h so that training on the rows it favours lowers the target loss.
//!
//! ```text
//! upper level   min over h   F(θ*) = the proxy's loss on the target
//! lower level   θ* = argmin  G(θ) = Σᵢ Pᵢ·Lᵢ(θ) + γ·KL(proxy ‖ LLM) + λ‖θ‖²,   P = softmax(h)
//! ```
//!
//! This file is the inner loop of the paper's Algorithm 1. Its rounds are a recipe's.

mod difference;
mod distillation;
mod domain_weights;
mod objective;
mod settings;
#[cfg(test)]
mod tests;

use std::path::Path;

use candle_core::Tensor;
use serde_json::json;
use tokensift_bilevel::{AdamW, CentralDifference, Decay, Params, Schedule};
use tokensift_datasets::{Metrics, Rows, Sampler};
use tokensift_kernels::to_host;
use tokensift_lm::{Batch, Error, Learner, Model, Result};

pub use self::difference::DifferenceStep;
pub use self::distillation::Distillation;
pub use self::domain_weights::DomainWeights;
use self::objective::Problem;
pub use self::settings::{BlissSettings, ProxyOptimizer};
use crate::ScoreModel;
use crate::scorer::TrainableScorer;

const INITIAL: &str = "initial-proxy.safetensors";
/// The metric from which a resumed run takes the step of its differences.
const DIFFERENCE_STEP: &str = "difference_step";

/// The state of one round of fitting a [`ScoreModel`], or [`DomainWeights`].
pub struct Bliss<W = ScoreModel> {
    problem: Problem<W>,
    /// What the proxy is reset to, if it ever is.
    initial: Option<Params>,
    /// The mean tokens in a row of the pool, and of the target.
    lengths: [f64; 2],
    proxy_optimizer: AdamW,
    scorer_optimizer: AdamW,
    pool: Sampler,
    target: Sampler,
    metrics: Metrics,
    /// The pool and the target, until the step of the differences has been found on them.
    unchecked: Option<[Rows; 2]>,
    remark: Option<String>,
}

impl<W: TrainableScorer> Bliss<W> {
    /// Starts from a warmed-up `proxy`, and from `scorer`, which is a new one or an earlier round's.
    /// Without an `llm` there is no KL term.
    pub fn new(
        proxy: Model,
        scorer: W,
        llm: Option<Model>,
        pool: &Rows,
        target: &Rows,
        settings: BlissSettings,
    ) -> Self {
        let sample = pool.sample(settings.sample, settings.seed);
        Self {
            pool: Sampler::new(&sample, settings.seed, "bliss pool"),
            target: Sampler::new(target, settings.seed, "bliss target"),
            initial: settings.reset_every.map(|_| proxy.params().clone()),
            lengths: [pool, target].map(|rows| rows.store().mean_length()),
            unchecked: (!settings.single_level).then(|| [pool.clone(), target.clone()]),
            remark: None,
            problem: Problem {
                proxy,
                scorer,
                llm,
                settings,
                difference_step: CentralDifference::RELATIVE_STEP,
            },
            proxy_optimizer: AdamW::new(0.0),
            scorer_optimizer: AdamW::new(0.0),
            metrics: Metrics::default(),
        }
    }

    /// The score model as it is now.
    pub fn scorer(&self) -> &W {
        &self.problem.scorer
    }

    /// The cost of all its steps, and of a distillation before them.
    pub fn flops(&self) -> f64 {
        let Problem { proxy, scorer, llm, settings, .. } = &self.problem;
        let llm = llm.as_ref().map(Model::config);
        settings.flops(proxy.config(), llm, |length| scorer.row_flops(length), self.lengths)
    }

    /// Line 9: one step of the proxy on the weighted rows. Returns G.
    fn update_proxy(&mut self, batch: &Batch, rate: f64) -> Result<Tensor> {
        let problem = &mut self.problem;
        let (loss, gradient) = problem.lower_objective(batch)?(problem.proxy.params())?;
        let params = problem.proxy.params_mut();
        match problem.settings.proxy_optimizer {
            ProxyOptimizer::Adam => {
                drop(self.proxy_optimizer.step(params, &gradient, rate, Some(1.0))?)
            }
            ProxyOptimizer::Sgd => *params = params.combine(1.0, &gradient, -rate)?,
        }
        Ok(loss)
    }
}

impl<W: TrainableScorer> Learner for Bliss<W> {
    fn prepare(&mut self) -> Result<bool> {
        if let Some([pool, target]) = self.unchecked.take() {
            let found =
                DifferenceStep::find(&self.problem.proxy, &pool, &target, &self.problem.settings)?;
            self.problem.difference_step = found.relative;
            self.remark = found.remark();
        }
        Ok(true)
    }

    fn take_remark(&mut self) -> Option<String> {
        self.remark.take()
    }

    fn step(&mut self) -> Result<(f64, usize)> {
        self.prepare()?;
        let settings = self.problem.settings.clone();
        let (index, number) = (self.metrics.steps(), self.metrics.steps() + 1);
        let schedule =
            Schedule { peak: 1.0, warmup_steps: 0, steps: settings.steps, decay: Decay::Cosine };
        let (size, lower_size) = (settings.batch_size, settings.lower_rows());
        let rows = self.pool.batch(index, 2 * size + settings.lower_steps as usize * lower_size)?;
        let (curvature, judged, lower) = (&rows[..size], &rows[size..2 * size], &rows[2 * size..]);
        let target = Batch::new(&self.target.batch(index, size)?);

        if let (Some(initial), Some(every)) = (&self.initial, settings.reset_every)
            && index.is_multiple_of(every)
        {
            (*self.problem.proxy.params_mut(), self.proxy_optimizer) =
                (initial.clone(), AdamW::new(0.0));
        }
        let zero = Tensor::new(0f64, self.problem.proxy.device())?;
        let mut lower_loss = zero.clone();
        for rows in lower.chunks(lower_size) {
            lower_loss =
                self.update_proxy(&Batch::new(rows), settings.proxy_lr * schedule.rate(index))?;
        }
        let (target_loss, z_norm, hypergradient, used) = if settings.single_level {
            let (loss, gradient) = self.problem.direct_gradient(&target)?;
            (loss, zero, gradient, lower)
        } else {
            let (loss, z) = self.problem.solve(&Batch::new(curvature), &target)?;
            // A single solver step takes no Hessian product.
            let used = &rows[if settings.solver_steps > 1 { 0 } else { size }..];
            (loss, z.norm()?, self.problem.hypergradient(&Batch::new(judged), &z)?, used)
        };
        let rate = settings.scorer_lr * schedule.rate(index);
        let params = self.problem.scorer.params_mut();
        let norm = self.scorer_optimizer.step(params, &hypergradient, rate, None)?;

        let extra = self.problem.scorer.extra_metrics()?;
        let own = [&lower_loss, &target_loss, &z_norm, &norm].into_iter();
        let read = to_host(&own.chain(extra.iter().map(|metric| &metric.1)).collect::<Vec<_>>())?;
        let lower_loss = Error::check_finite(read[0], "the proxy's loss", number, "--proxy-lr")?;
        let target_loss = Error::check_finite(read[1], "the target loss", number, "--proxy-lr")?;
        let z_norm = Error::check_finite(read[2], "the solver's z", number, "--solver-lr")?;
        let norm = Error::check_finite(read[3], "the hypergradient", number, "--scorer-lr")?;
        self.metrics.push(&json!({
            "step": number, "lower_loss": lower_loss, "target_loss": target_loss, "z_norm": z_norm, "hypergradient_norm": norm,
        }));
        if !settings.single_level {
            self.metrics.amend(DIFFERENCE_STEP, self.problem.difference_step);
        }
        for ((name, _), &value) in extra.iter().zip(&read[4..]) {
            self.metrics.amend(name, value);
        }
        let tokens: usize = used.iter().map(|row| row.tokens.len()).sum();
        Ok((target_loss, tokens + target.tokens().len()))
    }

    fn metrics(&self) -> &Metrics {
        &self.metrics
    }

    fn save(&mut self, folder: &Path) -> Result<()> {
        let Problem { proxy, scorer, .. } = &self.problem;
        self.proxy_optimizer.save_with(proxy.params(), folder, "proxy")?;
        self.scorer_optimizer.save_with(scorer.params(), folder, "scorer")?;
        self.initial.iter().try_for_each(|initial| initial.save(&folder.join(INITIAL)))?;
        Ok(self.metrics.save(folder)?)
    }

    fn restore(&mut self, folder: &Path) -> Result<()> {
        let Problem { proxy, scorer, .. } = &mut self.problem;
        self.proxy_optimizer.restore_with(proxy.params_mut(), folder, "proxy")?;
        self.scorer_optimizer.restore_with(scorer.params_mut(), folder, "scorer")?;
        if let Some(initial) = &mut self.initial {
            *initial = Params::load(&folder.join(INITIAL), proxy.device())?;
        }
        self.metrics = Metrics::restore(folder)?;
        if let Some(step) = self.metrics.column(DIFFERENCE_STEP).next_back() {
            self.problem.difference_step = step;
            self.unchecked = None;
        }
        Ok(())
    }
}
