//! The derivatives of the bilevel problem (equations 2 to 5), from first derivatives alone.

use candle_core::Tensor;
use tokensift_bilevel::{Params, Probe, gdls};
use tokensift_kernels::Teacher;
use tokensift_lm::{Batch, Model, Result};

use super::{BlissSettings, ScoreModel};

pub(super) struct Problem {
    pub proxy: Model,
    pub scorer: ScoreModel,
    pub llm: Option<Model>,
    pub settings: BlissSettings,
}

/// G on one batch, as a function of the proxy's weights alone.
pub(super) struct LowerObjective<'a> {
    problem: &'a Problem,
    batch: &'a Batch,
    weights: Tensor,
    teacher: Option<Teacher>,
}

impl LowerObjective<'_> {
    /// G and ∇G at `params` (equation 2).
    pub fn gradient(&self, params: &Params) -> Result<(Tensor, Params)> {
        let (proxy, decay) =
            (self.problem.proxy.with_params(params.clone()), self.problem.settings.weight_decay);
        let (loss, gradient) = proxy.gradient(self.batch, &self.weights, self.teacher.as_ref())?;
        Ok(((loss + (params.dot(params)? * decay)?)?, gradient.combine(1.0, params, 2.0 * decay)?))
    }
}

/// The importance weights P. Scores lie between 0 and 1, so nothing overflows.
fn softmax(scores: &Tensor) -> Result<Tensor> {
    let raised = scores.exp()?;
    Ok(raised.broadcast_div(&raised.sum_all()?)?)
}

impl Problem {
    pub fn lower_objective<'a>(&'a self, batch: &'a Batch) -> Result<LowerObjective<'a>> {
        let gamma = self.settings.kl_weight;
        let teacher = self.llm.as_ref().filter(|_| gamma > 0.0).map(|llm| llm.teach(batch, gamma));
        let weights = batch.spread(&softmax(&self.scorer.scores(batch)?)?)?;
        Ok(LowerObjective { problem: self, batch, weights, teacher: teacher.transpose()? })
    }

    /// Line 10: F on `target`, and z ≈ (∇²G)⁻¹ ∇F with the Hessian taken on `curvature` (equation 4).
    pub fn solve(&self, curvature: &Batch, target: &Batch) -> Result<(Tensor, Params)> {
        let BlissSettings { solver_lr, solver_steps, .. } = self.settings;
        let (loss, gradient) = self.proxy.mean_gradient(target)?;
        if solver_steps <= 1 {
            return Ok((loss, gradient.scale(solver_lr)?));
        }
        let lower = self.lower_objective(curvature)?;
        let hessian_product = |z: &Params| -> Result<Params> {
            Probe::new(self.proxy.params(), z)?
                .hessian_product(|params| Ok(lower.gradient(params)?.1))
        };
        Ok((loss, gdls(solver_lr, solver_steps, &gradient, hessian_product)?))
    }

    /// Line 11: −∇²ₛₚG z (equation 5), which raises the scores of rows whose gradient lowers F.
    pub fn hypergradient(&self, batch: &Batch, z: &Params) -> Result<Params> {
        let row_losses = |params: &Params| {
            batch.row_means(&self.proxy.with_params(params.clone()).losses(batch)?)
        };
        let influence = Probe::new(self.proxy.params(), z)?.slopes(row_losses)?; // [rows]: cᵢ = ∇Lᵢ·z
        // Equation 5 is Σᵢ −Pᵢ(cᵢ − mean)·∇hᵢ: one backward pass, and no gradient per row.
        self.scorer.gradient(batch, |scores| {
            let importance = softmax(scores)?; // [rows]: Pᵢ
            let mean = (&importance * &influence)?.sum_all()?;
            Ok((importance * mean.broadcast_sub(&influence)?)?)
        })
    }
}
