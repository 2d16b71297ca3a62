//! The indirect term k₁ k₂⁻¹ ∂J/∂w, and its full Stackelberg form.
//!
//! With gᵢ the gradient of Qᵢ in the critic's weights, k₂ is the mean of 2 gᵢgᵢᵀ, k₁ that of
//! 2 ∂Qᵢ/∂θ gᵢᵀ, and ∂J/∂w that of gᵢ. The twos cancel.

use nalgebra::{DMatrix, DVector};
use serde::Deserialize;
use tokensift_bilevel::flat::{conjugate_gradient, scaled};

use crate::network::{Network, Trace};
use crate::numbers::converted;

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Solver {
    Blocks,
    #[default]
    Cg,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Solving {
    solver: Solver,
    block_size: usize,
    cg_steps: usize,
    /// As a share of the trace of k₂. Without any, an exact solve would cancel the actor's whole
    /// gradient, since a critic that fits fixed targets does not care what the actor does. From 1
    /// on, the term takes less than all of it, on average over the samples.
    damping: f64,
}

/// The term as slopes in the critic's inputs, from where the chain rule leads to θ. With `errors`,
/// it has the second derivatives of Q that those weigh.
pub(super) fn input_slopes(
    critic: &Network,
    trace: &Trace,
    errors: Option<&[f32]>,
    solving: &Solving,
) -> Vec<f32> {
    let samples = trace.output.len();
    let share = 1.0 / samples as f64;
    let roots = vec![share.sqrt() as f32; samples];
    let target = critic.gradient(trace, &vec![share as f32; samples]);
    let diagonal = critic.squared_gradients(trace, &roots);
    let damping = solving.damping * diagonal.iter().map(|&x| f64::from(x)).sum::<f64>();
    let errors = errors.map(|errors| scaled(share, errors));
    let product = |direction: &[f32]| {
        let tangent = critic.tangent(trace, direction);
        let change = scaled(share, &tangent.output);
        match &errors {
            Some(errors) => critic.bend(trace, &tangent, errors, &change).weights,
            None => critic.gradient(trace, &change),
        }
    };
    let response = match (solving.solver, solving.block_size) {
        (Solver::Cg, _) => conjugate_gradient(product, &target, damping, solving.cg_steps),
        (_, 1) => target.iter().zip(diagonal).map(|(x, own)| x / (own + damping as f32)).collect(),
        (_, size) => by_blocks(&critic.sample_gradients(trace, &roots), &target, size, damping),
    };
    let tangent = critic.tangent(trace, &response);
    let change = scaled(share, &tangent.output);
    match &errors {
        Some(errors) => critic.bend(trace, &tangent, errors, &change).samples,
        None => critic.input_gradient(trace, &change),
    }
}

/// Solves with the blocks of `size` neighbouring weights on the diagonal of Σ gᵢgᵢᵀ.
fn by_blocks(gradients: &[f32], target: &[f32], size: usize, damping: f64) -> Vec<f32> {
    let samples = gradients.len() / target.len();
    let mut solution = Vec::with_capacity(target.len());
    for part in target.chunks(size) {
        let (first, size) = (solution.len(), part.len());
        let own = DMatrix::from_fn(samples, size, |sample, at| {
            f64::from(gradients[sample * target.len() + first + at])
        });
        let block = own.tr_mul(&own) + DMatrix::identity(size, size) * damping;
        match block.cholesky() {
            Some(factor) => solution.extend(
                factor.solve(&DVector::from_vec(converted(part))).iter().map(|&x| x as f32),
            ),
            None => solution.resize(first + size, f32::NAN),
        }
    }
    solution
}
