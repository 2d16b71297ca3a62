//! The derivatives of the bilevel problem (equations 2 to 5), from first derivatives alone.

use candle_core::Tensor;
use tokensift_bilevel::{CentralDifference, Params, gdls};
use tokensift_lm::{Batch, Model, Result};

use super::BlissSettings;
use crate::scorer::TrainableScorer;

/// The importance weights P. Scores are small, so nothing overflows.
pub(super) fn softmax(scores: &Tensor) -> Result<Tensor> {
    let raised = scores.exp()?;
    Ok(raised.broadcast_div(&raised.sum_all()?)?)
}

/// cᵢ = ∇Lᵢ·z for each row of `batch`, by a central difference with this `relative` step.
pub(super) fn influences(
    proxy: &Model,
    batch: &Batch,
    z: &Params,
    relative: f64,
) -> Result<Tensor> {
    let row_losses =
        |params: &Params| batch.row_means(&proxy.with_params(params.clone()).losses(batch)?);
    CentralDifference::with_step(proxy.params(), z, relative)?.slopes(row_losses)
}

pub(super) struct Problem<W> {
    pub proxy: Model,
    pub scorer: W,
    pub llm: Option<Model>,
    pub settings: BlissSettings,
    /// Of the central differences, as a share of the weights' norm.
    pub difference_step: f64,
}

impl<W: TrainableScorer> Problem<W> {
    /// G and ∇G on `batch`, as a function of the proxy's weights alone (equation 2).
    pub fn lower_objective(
        &self,
        batch: &Batch,
    ) -> Result<impl Fn(&Params) -> Result<(Tensor, Params)>> {
        let BlissSettings { kl_weight, weight_decay, no_softmax, .. } = self.settings;
        let teach = |llm: &Model| llm.teach(batch, kl_weight, self.settings.divergence());
        let scores = self.scorer.scores(batch)?;
        let importance =
            if no_softmax { (scores / batch.ids().len() as f64)? } else { softmax(&scores)? };
        let weights = batch.spread(&importance)?;
        let teacher = self.llm.as_ref().filter(|_| kl_weight > 0.0).map(teach).transpose()?;
        Ok(move |params: &Params| {
            let proxy = self.proxy.with_params(params.clone());
            let (loss, gradient) = proxy.gradient(batch, &weights, teacher.as_ref())?;
            let loss = (loss + (params.dot(params)? * weight_decay)?)?;
            Ok((loss, gradient.combine(1.0, params, 2.0 * weight_decay)?))
        })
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
            CentralDifference::with_step(self.proxy.params(), z, self.difference_step)?
                .hessian_product(|params| Ok(lower(params)?.1))
        };
        Ok((loss, gdls(solver_lr, solver_steps, &gradient, hessian_product)?))
    }

    /// Line 11: −∇²ₛₚG z (equation 5), which raises the scores of rows whose gradient lowers F.
    pub fn hypergradient(&self, batch: &Batch, z: &Params) -> Result<Params> {
        let influence = influences(&self.proxy, batch, z, self.difference_step)?; // [rows]
        self.weighted_gradient(batch, &influence.neg()?)
    }

    /// The single-level ablation: the mean loss of the rows of `target`, and the gradient of G on them.
    pub fn direct_gradient(&self, target: &Batch) -> Result<(Tensor, Params)> {
        let losses = target.row_means(&self.proxy.losses(target)?)?;
        Ok((losses.mean_all()?, self.weighted_gradient(target, &losses)?))
    }

    /// The gradient of Σᵢ Pᵢ·vᵢ for constant `values`: Σᵢ Pᵢ(vᵢ − mean)·∇hᵢ. That is one backward pass,
    /// and no gradient per row.
    fn weighted_gradient(&self, batch: &Batch, values: &Tensor) -> Result<Params> {
        self.scorer.gradient(batch, |scores| {
            if self.settings.no_softmax {
                return Ok((values / batch.ids().len() as f64)?);
            }
            let importance = softmax(scores)?; // [rows]: Pᵢ
            let mean = (&importance * values)?.sum_all()?;
            Ok((importance * values.broadcast_sub(&mean)?)?)
        })
    }
}
