//! BLISS: fits a score model h so that training on the rows it favours lowers the target loss.
//!
//! ```text
//! upper level   min over h   F(θ*) = the proxy's loss on the target
//! lower level   θ* = argmin  G(θ) = Σᵢ Pᵢ·Lᵢ(θ) + γ·KL(proxy ‖ LLM) + λ‖θ‖²,   P = softmax(h)
//! ```
//!
//! This file is the inner loop of the paper's Algorithm 1. Its rounds are a recipe's.

mod objective;
mod score_model;
mod settings;
#[cfg(test)]
mod tests;

use std::path::Path;

use candle_core::Tensor;
use serde_json::json;
use tokensift_bilevel::{AdamW, Decay, Params, Schedule};
use tokensift_datasets::{Metrics, Rows, Sampler};
use tokensift_kernels::to_host;
use tokensift_lm::{Batch, Error, Learner, Model, Result};

use self::objective::Problem;
pub use self::score_model::ScoreModel;
pub use self::settings::{BlissSettings, ProxyOptimizer};

/// The state of one round of fitting.
pub struct Bliss {
    problem: Problem,
    proxy_optimizer: AdamW,
    scorer_optimizer: AdamW,
    pool: Sampler,
    target: Sampler,
    metrics: Metrics,
}

impl Bliss {
    /// Starts from a warmed-up `proxy`, and from `scorer`, which is a new one or an earlier round's.
    /// Without an `llm` there is no KL term.
    pub fn new(
        proxy: Model,
        scorer: ScoreModel,
        llm: Option<Model>,
        pool: &Rows,
        target: &Rows,
        settings: BlissSettings,
    ) -> Self {
        Self {
            pool: Sampler::new(
                &pool.sample(settings.sample, settings.seed),
                settings.seed,
                "bliss pool",
            ),
            target: Sampler::new(target, settings.seed, "bliss target"),
            problem: Problem { proxy, scorer, llm, settings },
            proxy_optimizer: AdamW::new(0.0),
            scorer_optimizer: AdamW::new(0.0),
            metrics: Metrics::default(),
        }
    }

    /// The score model as it is now.
    pub fn scorer(&self) -> &ScoreModel {
        &self.problem.scorer
    }

    /// Line 9: one step of the proxy on the weighted rows. Returns G.
    fn update_proxy(&mut self, batch: &Batch, rate: f64) -> Result<Tensor> {
        let problem = &mut self.problem;
        let (loss, gradient) = problem.lower_objective(batch)?.gradient(problem.proxy.params())?;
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

impl Learner for Bliss {
    fn step(&mut self) -> Result<(f64, usize)> {
        let settings = self.problem.settings.clone();
        let (index, number) = (self.metrics.steps(), self.metrics.steps() + 1);
        let schedule =
            Schedule { peak: 1.0, warmup_steps: 0, steps: settings.steps, decay: Decay::Cosine };
        let draws = settings.lower_steps + 2;
        let draw =
            |draw| Ok(Batch::new(&self.pool.batch(index * draws + draw, settings.batch_size)?));
        let batches = (0..draws).map(draw).collect::<Result<Vec<_>>>()?;
        let target = Batch::new(&self.target.batch(index, settings.batch_size)?);
        let (curvature, judged, lower) = (&batches[0], &batches[1], &batches[2..]);

        let mut lower_loss = Tensor::new(0f64, self.problem.proxy.device())?;
        for batch in lower {
            lower_loss = self.update_proxy(batch, settings.proxy_lr * schedule.rate(index))?;
        }
        let (target_loss, z) = self.problem.solve(curvature, &target)?;
        let hypergradient = self.problem.hypergradient(judged, &z)?;
        let rate = settings.scorer_lr * schedule.rate(index);
        let norm = self.scorer_optimizer.step(
            self.problem.scorer.params_mut(),
            &hypergradient,
            rate,
            None,
        )?;

        let read = to_host(&[&lower_loss, &target_loss, &z.norm()?, &norm])?;
        let lower_loss = Error::check_finite(read[0], "the proxy's loss", number, "--proxy-lr")?;
        let target_loss = Error::check_finite(read[1], "the target loss", number, "--proxy-lr")?;
        let z_norm = Error::check_finite(read[2], "the solver's z", number, "--solver-lr")?;
        let norm = Error::check_finite(read[3], "the hypergradient", number, "--scorer-lr")?;
        self.metrics.push(&json!({
            "step": number, "lower_loss": lower_loss, "target_loss": target_loss, "z_norm": z_norm, "hypergradient_norm": norm,
        }));
        // A single solver step takes no Hessian product.
        let used = batches.iter().skip(usize::from(settings.solver_steps <= 1));
        Ok((target_loss, used.chain([&target]).map(|batch| batch.tokens().len()).sum()))
    }

    fn metrics(&self) -> &Metrics {
        &self.metrics
    }

    fn save(&self, folder: &Path) -> Result<()> {
        let Problem { proxy, scorer, .. } = &self.problem;
        for (name, params, optimizer) in [
            ("proxy", proxy.params(), &self.proxy_optimizer),
            ("scorer", scorer.params(), &self.scorer_optimizer),
        ] {
            params.save(&folder.join(format!("{name}.safetensors")))?;
            optimizer.save(&folder.join(format!("{name}-optimizer.safetensors")))?;
        }
        Ok(self.metrics.save(folder)?)
    }

    fn restore(&mut self, folder: &Path) -> Result<()> {
        let Problem { proxy, scorer, .. } = &mut self.problem;
        let device = proxy.device().clone();
        for (name, params, optimizer) in [
            ("proxy", proxy.params_mut(), &mut self.proxy_optimizer),
            ("scorer", scorer.params_mut(), &mut self.scorer_optimizer),
        ] {
            *params = Params::load(&folder.join(format!("{name}.safetensors")), &device)?;
            optimizer.restore(&folder.join(format!("{name}-optimizer.safetensors")), params)?;
        }
        self.metrics = Metrics::restore(folder)?;
        Ok(())
    }
}
