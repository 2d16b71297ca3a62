//! The derivatives of the bilevel problem (equations 2 to 5), from first derivatives alone.

use tokensift_bilevel::{Params, Probe, gdls};
use tokensift_kernels::Teacher;
use tokensift_lm::{Batch, Model, Result};

use super::{BlissSettings, ScoreModel};
use crate::Scorer;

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
    weights: Vec<f32>,
    teacher: Option<Teacher>,
}

impl LowerObjective<'_> {
    /// G and ∇G at `params` (equation 2).
    pub fn gradient(&self, params: &Params) -> Result<(f64, Params)> {
        let (proxy, decay) =
            (self.problem.proxy.with_params(params.clone()), self.problem.settings.weight_decay);
        let (loss, gradient) = proxy.gradient(self.batch, &self.weights, self.teacher.as_ref())?;
        Ok((loss + decay * params.dot(params)?, gradient.combine(1.0, params, 2.0 * decay)?))
    }
}

impl Problem {
    /// The importance weights P.
    fn importance(&self, batch: &Batch) -> Result<Vec<f64>> {
        // Scores lie between 0 and 1, so nothing overflows.
        let raised: Vec<f64> = self.scorer.score(batch)?.rows.into_iter().map(f64::exp).collect();
        let total: f64 = raised.iter().sum();
        Ok(raised.into_iter().map(|raised| raised / total).collect())
    }

    pub fn lower_objective<'a>(&'a self, batch: &'a Batch) -> Result<LowerObjective<'a>> {
        let (rows, gamma) = (batch.ids().len(), self.settings.kl_weight);
        let llm = self.llm.as_ref().filter(|_| gamma > 0.0);
        let teacher = llm
            .map(|llm| llm.teach(batch, &batch.spread(&vec![gamma / rows as f64; rows])))
            .transpose()?;
        Ok(LowerObjective {
            problem: self,
            batch,
            weights: batch.spread(&self.importance(batch)?),
            teacher,
        })
    }

    /// Line 10: F on `target`, and z ≈ (∇²G)⁻¹ ∇F with the Hessian taken on `curvature` (equation 4).
    pub fn solve(&self, curvature: &Batch, target: &Batch) -> Result<(f64, Params)> {
        let BlissSettings { solver_lr, solver_steps, .. } = self.settings;
        let (loss, gradient) =
            self.proxy.gradient(target, &Batch::mean_weights(target.predicted()), None)?;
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
        let row_losses = |params: &Params| -> Result<Vec<f64>> {
            Ok(batch.row_means(&self.proxy.with_params(params.clone()).token_losses(batch)?))
        };
        let influence = Probe::new(self.proxy.params(), z)?.slopes(row_losses)?; // [rows]: cᵢ = ∇Lᵢ·z
        let importance = self.importance(batch)?; // [rows]: Pᵢ
        let mean: f64 = importance.iter().zip(&influence).map(|(p, c)| p * c).sum();
        // Equation 5 is Σᵢ −Pᵢ(cᵢ − mean)·∇hᵢ: one backward pass, and no gradient per row.
        let slopes: Vec<f64> =
            importance.iter().zip(&influence).map(|(p, c)| -p * (c - mean)).collect();
        self.scorer.gradient(batch, &slopes)
    }
}
