//! The indirect term k₁ k₂⁻¹ ∂J/∂w, and its full Stackelberg form.
//!
//! With gᵢ the gradient of Qᵢ in the critic's weights, k₂ is the mean of 2 gᵢgᵢᵀ, k₁ that of
//! 2 ∂Qᵢ/∂θ gᵢᵀ, and ∂J/∂w that of gᵢ. The twos cancel.

use nalgebra::{DMatrix, DVector};
use serde::Deserialize;
use tokensift_bilevel::flat::{Real, conjugate_gradient, scaled};

use crate::network::{Hvp, Network, Trace};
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
pub(super) struct SolveSettings {
    solver: Solver,
    block_size: usize,
    cg_steps: usize,
    /// Relative to the trace of k₂. Without damping, an exact solve would cancel the actor's whole
    /// gradient, since a critic that fits fixed targets does not depend on the actor. From 1 on,
    /// the term cancels only a part of it, on average over the samples.
    damping: f64,
}

/// The derivatives of a critic on a batch. Those of its loss L are halved, and are either exact or
/// only their Gauss-Newton part.
pub(super) trait Follower {
    type Number: Real;

    /// ∂J/∂w.
    fn objective_gradient(&self) -> Vec<Self::Number>;

    /// The diagonal of k₂.
    fn diagonal(&self) -> Vec<Self::Number>;

    /// The rows of a matrix G with GᵀG = k₂, end to end.
    fn factor(&self) -> Vec<Self::Number>;

    /// ∂²L/∂w² times `direction`.
    fn curvature(&self, direction: &[Self::Number]) -> Vec<Self::Number>;

    /// The same for the mixed derivative, in w and in what the actor controls.
    fn mixed(&self, direction: &[Self::Number]) -> Vec<Self::Number>;
}

/// The term, as a gradient in what the actor controls.
pub(super) fn term<T: Real>(critic: &impl Follower<Number = T>, solve: &SolveSettings) -> Vec<T> {
    let target = critic.objective_gradient();
    let diagonal = critic.diagonal();
    let trace: f64 = diagonal.iter().map(|entry| entry.as_()).sum();
    let damping = (solve.damping * trace).max(f64::MIN_POSITIVE);
    let product = |direction: &[T]| critic.curvature(direction);
    let response = match (solve.solver, solve.block_size) {
        (Solver::Cg, _) => conjugate_gradient(product, &target, damping, solve.cg_steps),
        (_, 1) => target.iter().zip(diagonal).map(|(&x, own)| x / (own + T::of(damping))).collect(),
        (_, size) => by_blocks(&critic.factor(), &target, size, damping),
    };
    critic.mixed(&response)
}

/// A Q-network, whose inputs the actor controls.
pub(super) struct OnBatch<'a> {
    pub critic: &'a Network,
    pub trace: &'a Trace,
    /// The TD errors, which weight the second derivatives of Q. Without them those are left out.
    pub errors: Option<&'a [f32]>,
}

impl OnBatch<'_> {
    fn share(&self) -> f64 {
        1.0 / self.trace.output.len() as f64
    }

    fn each(&self, value: f64) -> Vec<f32> {
        vec![value as f32; self.trace.output.len()]
    }

    fn exact_product(&self, errors: &[f32], direction: &[f32]) -> Hvp {
        let tangent = self.critic.tangent(self.trace, direction);
        let [errors, change] = [errors, &tangent.output].map(|all| scaled(self.share(), all));
        self.critic.hvp(self.trace, &tangent, &errors, &change)
    }

    /// How each Q changes along `direction`, over the number of samples.
    fn change(&self, direction: &[f32]) -> Vec<f32> {
        scaled(self.share(), &self.critic.tangent(self.trace, direction).output)
    }
}

impl Follower for OnBatch<'_> {
    type Number = f32;

    fn objective_gradient(&self) -> Vec<f32> {
        self.critic.gradient(self.trace, &self.each(self.share()))
    }

    fn diagonal(&self) -> Vec<f32> {
        self.critic.squared_gradients(self.trace, &self.each(self.share().sqrt()))
    }

    fn factor(&self) -> Vec<f32> {
        self.critic.sample_gradients(self.trace, &self.each(self.share().sqrt()))
    }

    fn curvature(&self, direction: &[f32]) -> Vec<f32> {
        match self.errors {
            Some(errors) => self.exact_product(errors, direction).weights,
            None => self.critic.gradient(self.trace, &self.change(direction)),
        }
    }

    fn mixed(&self, direction: &[f32]) -> Vec<f32> {
        match self.errors {
            Some(errors) => self.exact_product(errors, direction).samples,
            None => self.critic.input_gradient(self.trace, &self.change(direction)),
        }
    }
}

/// Solves with the blocks of `size` neighbouring weights on the diagonal of Σ gᵢgᵢᵀ.
fn by_blocks<T: Real>(gradients: &[T], target: &[T], size: usize, damping: f64) -> Vec<T> {
    let samples = gradients.len() / target.len();
    let mut solution = Vec::with_capacity(target.len());
    for part in target.chunks(size) {
        let columns = DMatrix::from_fn(samples, part.len(), |sample, at| {
            gradients[sample * target.len() + solution.len() + at].as_()
        });
        let block = columns.tr_mul(&columns) + DMatrix::identity(part.len(), part.len()) * damping;
        let solved = block.cholesky().map(|root| root.solve(&DVector::from_vec(converted(part))));
        solution.extend(solved.map_or(vec![T::nan(); part.len()], |x| converted(x.as_slice())));
    }
    solution
}
