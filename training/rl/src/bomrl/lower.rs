//! One adaptation of a Gaussian policy, and the hypergradient through it: equations 7 and 8, or MAML's
//! gradient step.

use tokensift_bilevel::flat::{self, add_scaled, conjugate_gradient, dot, scaled};

use super::gaussian::divergence;
use super::rollouts::Rollouts;
use super::{Distance, Settings};
use crate::network::{Network, Trace, Trainable};
use crate::numbers::{converted, mean, plus, row_sums, times};

/// The most solves that the search for a damping takes. Each has over twice the last one's.
const DAMPINGS: usize = 20;

/// r h′(r) and r² h″(r) of h(r) = 1 + `bound` tanh((r − 1) / `bound`), from the logarithm of r.
/// Equation 7 has a bound of 1.
fn saturation(log_ratio: f64, bound: f64) -> [f64; 2] {
    let ratio = log_ratio.min(5.0 + bound.max(1.0).ln()).exp();
    let tanh = ((ratio - 1.0) / bound).tanh();
    let slope = ratio * (1.0 - tanh * tanh);
    [slope, -2.0 * ratio / bound * tanh * slope]
}

/// The Hessian times `direction`, of a loss that has the given `grads` in the output.
fn hessian_product(
    network: &Network,
    trace: &Trace,
    grads: impl Fn(&[f64]) -> Vec<f64>,
    direction: &[f32],
) -> Vec<f32> {
    let tangent = network.tangent(trace, direction);
    let output = converted(&trace.output);
    let change = flat::slopes(&grads, &output, &converted(&tangent.output));
    network.hvp(trace, &tangent, &converted(&grads(&output)), &converted(&change)).weights
}

/// Conjugate gradients for a Hessian that may be indefinite, as it is short of a minimum. Raises the
/// `damping` until it is twice any negative curvature that they meet, and returns it with the solution.
pub(super) fn solve_indefinite(
    product: impl Fn(&[f32]) -> Vec<f32>,
    target: &[f32],
    mut damping: f64,
    steps: usize,
) -> (Vec<f32>, f64) {
    for _ in 0..DAMPINGS {
        let mut lowest = 0f64;
        let watched = |direction: &[f32]| {
            let image = product(direction);
            lowest = lowest.min(dot(direction, &image) / dot(direction, direction));
            image
        };
        let solution = conjugate_gradient(watched, target, damping, steps);
        if damping >= -2.0 * lowest {
            return (solution, damping);
        }
        damping = -4.0 * lowest;
    }
    (scaled(damping.recip(), target), damping)
}

/// The meta-policy, with its rollouts on one task.
pub(super) struct Lower<'a> {
    meta: &'a Network,
    rollouts: &'a Rollouts,
    settings: &'a Settings,
    trace: Trace,
    output: Vec<f64>,
    /// The log densities of the actions under the meta-policy.
    logs: Vec<f64>,
}

impl<'a> Lower<'a> {
    pub fn new(meta: &'a Network, rollouts: &'a Rollouts, settings: &'a Settings) -> Self {
        let trace = meta.forward(&rollouts.observations);
        let output = converted(&trace.output);
        Self { meta, rollouts, settings, trace, logs: rollouts.log_densities(&output).0, output }
    }

    /// At the `log` density that an adapted policy gives to the action of a `row`.
    fn saturation(&self, row: usize, log: f64) -> [f64; 2] {
        saturation(log - self.logs[row], self.settings.saturation.unwrap_or(1.0))
    }

    /// The gradients of the distance in the meta-policy's output and in the adapted `output`.
    fn distance_grads(&self, output: &[f64]) -> [Vec<f64>; 2] {
        match self.settings.distance {
            Distance::Kl => divergence(&self.output, output, self.rollouts.width()).1,
            Distance::ReverseKl => {
                let [adapted, meta] = divergence(output, &self.output, self.rollouts.width()).1;
                [meta, adapted]
            }
            Distance::Euclidean => [(); 2].map(|()| vec![0.0; output.len()]),
        }
    }

    /// The gradient in `output` of minus equation 7 over λ, without the terms in the weights themselves.
    fn grads(&self, output: &[f64]) -> Vec<f64> {
        let gain =
            |row: usize, log: f64| self.rollouts.advantages[row] * self.saturation(row, log)[0];
        let [_, distance] = self.distance_grads(output);
        plus(&distance, -self.settings.lambda.recip(), &self.rollouts.weighted(output, gain))
    }

    /// The curvature of the terms in the weights themselves, over λ.
    ///
    /// Without any, a network has directions that the rollouts hardly constrain. Adam then stops far
    /// from an optimum, where implicit differentiation does not hold.
    fn stiffness(&self) -> f64 {
        let Settings { distance, proximal, lambda, .. } = *self.settings;
        2.0 * f64::from(distance == Distance::Euclidean) + proximal / lambda
    }

    pub fn gradient(&self, policy: &Network) -> Vec<f32> {
        let trace = policy.forward(&self.rollouts.observations);
        let grads = converted(&self.grads(&converted(&trace.output)));
        let mut gradient = policy.gradient(&trace, &grads);
        add_scaled(&mut gradient, self.stiffness(), &policy.weights);
        add_scaled(&mut gradient, -self.stiffness(), &self.meta.weights);
        gradient
    }

    pub fn adapt(&self) -> Network {
        let mut policy = Trainable::new(self.meta.clone());
        if self.settings.is_maml() {
            let gradient = self.rollouts.gradient(self.meta);
            add_scaled(&mut policy.network.weights, self.settings.inner_lr, &gradient);
        }
        for _ in 0..self.settings.inner_steps {
            policy.descend(&self.gradient(&policy.network), self.settings.inner_lr);
        }
        policy.network
    }

    /// The gradient in the meta-policy's output of the slope of mean(A h(r)), as the adapted `output`
    /// moves along `moved`.
    ///
    /// The meta-policy draws the actions, and divides r. The two effects cancel if h is linear, as
    /// equation 8 takes it, and otherwise leave −A r² h″(r). It also moves the mean and the deviation
    /// by which A is standardized.
    fn surrogate_mixed(&self, output: &[f64], moved: &[f64]) -> Vec<f64> {
        let advantages = &self.rollouts.advantages;
        let (logs, scores) = self.rollouts.log_densities(output);
        let rises = row_sums(&times(&scores, moved), 2 * self.rollouts.width()); // [rows]: of log π
        let [slopes, bends] = [0, 1].map(|order| {
            let of_row = |row: usize| self.saturation(row, logs[row])[order] * rises[row];
            Vec::from_iter((0..logs.len()).map(of_row))
        });
        let of_mean = mean(&slopes);
        let of_variance = 0.5 * mean(&times(&slopes, advantages));
        self.rollouts.weighted(&self.output, |row, _| {
            let advantage = advantages[row];
            -advantage * (bends[row] + of_mean) - of_variance * (advantage * advantage - 1.0)
        })
    }

    /// Carries a `gradient` in the weights of the `adapted` policy back to the meta-policy's.
    ///
    /// In the full form, the damping is that of a proximal term around the meta-policy, where the
    /// adaptation starts. So where the lower level is flat, the gradient passes through unchanged.
    pub fn pull_back(&self, adapted: &Network, gradient: &[f32]) -> Vec<f32> {
        let Self { meta, rollouts, settings, .. } = *self;
        if settings.is_maml() {
            let grads = |output: &[f64]| rollouts.policy_grads(output);
            let curved = hessian_product(meta, &self.trace, grads, gradient);
            return plus(gradient, settings.inner_lr, &curved);
        }
        let trace = adapted.forward(&rollouts.observations);
        let product = |direction: &[f32]| {
            hessian_product(adapted, &trace, |output| self.grads(output), direction)
        };
        let least = settings.damping + self.stiffness();
        let (solved, proximal) = match settings.follows_paper() {
            true => {
                (conjugate_gradient(product, gradient, least, settings.cg_steps), self.stiffness())
            }
            false => solve_indefinite(product, gradient, least, settings.cg_steps),
        };
        let output = converted(&trace.output);
        let moved = converted(&adapted.tangent(&trace, &solved).output);
        let in_meta = |output: &[f64]| scaled(-1.0, &self.distance_grads(output)[0]);
        let mut mixed = flat::slopes(in_meta, &output, &moved);
        if !settings.follows_paper() {
            add_scaled(&mut mixed, settings.lambda.recip(), &self.surrogate_mixed(&output, &moved));
        }
        plus(&meta.gradient(&self.trace, &converted(&mixed)), proximal, &solved)
    }
}
