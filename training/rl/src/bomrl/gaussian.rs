//! A Gaussian policy's densities and divergences.
//!
//! A row of the network's output has the means, and then what gives the deviations.

use super::rollouts::Rollouts;
use crate::network::Network;
use crate::numbers::{converted, mean, sigmoid, times};

/// The standard deviation for an `output`, and the derivative of its logarithm.
///
/// It stays below 2: actions are clipped to ±1, so a wider policy would only press on those bounds.
pub(super) fn deviation(output: f64) -> (f64, f64) {
    let share = sigmoid(output);
    (2.0 * share, 1.0 - share)
}

/// The mean KL(`p` ‖ `q`) of rows with `width` actions, and its gradients in `p` and in `q`.
pub(super) fn divergence(p: &[f64], q: &[f64], width: usize) -> (f64, [Vec<f64>; 2]) {
    let (share, mut sum) = (2.0 * width as f64 / p.len() as f64, 0.0);
    let [mut in_p, mut in_q] = [(); 2].map(|()| vec![0.0; p.len()]);
    for mean in (0..p.len()).step_by(2 * width).flat_map(|row| row..row + width) {
        let (spread, gap) = (mean + width, p[mean] - q[mean]);
        let [(own, own_slope), (other, other_slope)] = [p[spread], q[spread]].map(deviation);
        let (precision, ratio) = (other.powi(-2), (own / other).powi(2));
        sum += share * 0.5 * (ratio - ratio.ln() + gap * gap * precision - 1.0);
        (in_p[mean], in_q[mean]) = (share * gap * precision, -share * gap * precision);
        in_p[spread] = share * own_slope * (ratio - 1.0);
        in_q[spread] = share * other_slope * (1.0 - ratio - gap * gap * precision);
    }
    (sum, [in_p, in_q])
}

impl Rollouts {
    pub fn width(&self) -> usize {
        self.actions.len() / self.advantages.len()
    }

    /// Each action's log density but for a constant, and the gradients of that in `output`.
    pub fn log_densities(&self, output: &[f64]) -> (Vec<f64>, Vec<f64>) {
        let (width, mut logs, mut grads) =
            (self.width(), vec![0.0; self.advantages.len()], vec![0.0; output.len()]);
        for (index, action) in self.actions.iter().enumerate() {
            let (row, mean) = (index / width, index / width * 2 * width + index % width);
            let (deviation, slope) = deviation(output[mean + width]);
            let score = (action - output[mean]) / deviation;
            logs[row] -= 0.5 * score * score + deviation.ln();
            (grads[mean], grads[mean + width]) = (score / deviation, slope * (score * score - 1.0));
        }
        (logs, grads)
    }

    /// The gradients of the mean of u(log density), where `weight` gives u′ for a row.
    pub fn weighted(&self, output: &[f64], weight: impl Fn(usize, f64) -> f64) -> Vec<f64> {
        let (logs, mut grads) = self.log_densities(output);
        for (row, grads) in grads.chunks_mut(2 * self.width()).enumerate() {
            let factor = weight(row, logs[row]) / logs.len() as f64;
            grads.iter_mut().for_each(|slope| *slope *= factor);
        }
        grads
    }

    /// The policy gradient in the `output` of the policy that made them.
    pub fn policy_grads(&self, output: &[f64]) -> Vec<f64> {
        self.weighted(output, |row, _| self.advantages[row])
    }

    /// The same in the weights of that `policy`.
    pub fn gradient(&self, policy: &Network) -> Vec<f32> {
        let trace = policy.forward(&self.observations);
        policy.gradient(&trace, &converted(&self.policy_grads(&converted(&trace.output))))
    }

    /// Each action's density under `other`, over that under the `policy` that made them.
    fn ratios(&self, policy: &Network, other: &Network) -> Vec<f64> {
        let logs =
            |policy: &Network| self.log_densities(&converted(&policy.output(&self.observations))).0;
        logs(other).iter().zip(logs(policy)).map(|(new, old)| (new - old).exp()).collect()
    }

    /// TRPO's surrogate for what `other` gains over the `policy` that made them.
    pub fn gain(&self, policy: &Network, other: &Network) -> f64 {
        mean(&times(&self.ratios(policy, other), &self.advantages))
    }

    /// As if `other` had drawn the actions: the advantages are standardized under its importance
    /// weights, and multiplied by them.
    pub fn reweighted(&self, policy: &Network, other: &Network) -> Self {
        let ratios = self.ratios(policy, other);
        let average = |values: &[f64]| mean(&times(&ratios, values)) / mean(&ratios);
        let centre = average(&self.advantages);
        let centred: Vec<_> = self.advantages.iter().map(|value| value - centre).collect();
        let size = average(&times(&centred, &centred)).sqrt() + 1e-8;
        let advantages = centred.iter().zip(&ratios).map(|(value, ratio)| ratio * value / size);
        Self { advantages: advantages.collect(), ..self.clone() }
    }
}
