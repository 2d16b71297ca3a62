//! Label differential privacy (Algorithms 2 and 3).
//!
//! For both of our losses, a sample's gradient is θ = p − e, where p comes from the parties' outputs and
//! e is the label's unit vector. So noise on θ is noise on e. It is drawn once for each sample, and the
//! true label is then never used for a gradient again: however many are released, they tell no more
//! than that one noisy label, and the budget is ε for the whole run.
//!
//! Algorithm 3 adds one number along one direction, from which three or more labels can be told apart.
//! Here each class has its own, or the label is hidden in a random set of classes.

use rand::Rng;
use rand_chacha::ChaCha20Rng;

use super::{Mechanism, NoiseKey};

/// Noise is a whole number of these parts of 1, since the gaps between floats could give a label away.
const GRID: f64 = 1024.0;

/// All that is known of some labels after a mechanism. Both are `[samples, classes]`.
pub(super) struct NoisyLabels {
    /// ẽ, whose mean is e and whose entries add up to 1.
    pub estimates: Vec<f32>,
    /// The likelihood of what was drawn under each label, up to a factor.
    pub likelihoods: Vec<f32>,
}

/// e of each label, `[samples, classes]`.
pub(super) fn one_hot(labels: &[usize], classes: usize) -> Vec<f32> {
    let unit = |&label: &usize| (0..classes).map(move |class| f32::from(class == label));
    labels.iter().flat_map(unit).collect()
}

/// Discrete Laplace noise, for which a shift by 1 changes any probability by at most e^`budget` times.
fn laplace(budget: f64, random: &mut ChaCha20Rng) -> f32 {
    let mut geometric = || (-(1.0 - random.random::<f64>()).ln() * GRID / budget).floor();
    ((geometric() - geometric()) / GRID) as f32
}

impl NoisyLabels {
    pub fn new(
        labels: &[usize],
        classes: usize,
        mechanism: Mechanism,
        epsilon: f64,
        key: &NoiseKey,
    ) -> Self {
        let mut noisy = Self { estimates: Vec::new(), likelihoods: Vec::new() };
        let random = &mut key.generator();
        for &label in labels {
            match mechanism {
                Mechanism::Laplace => noisy.push_laplace(label, classes, epsilon, random),
                Mechanism::Subset => noisy.push_subset(label, classes, epsilon, random),
            }
        }
        noisy
    }

    fn push_laplace(
        &mut self,
        label: usize,
        classes: usize,
        epsilon: f64,
        random: &mut ChaCha20Rng,
    ) {
        let mut vector = one_hot(&[label], classes);
        let excess = if let [first, second] = &mut vector[..] {
            // Algorithm 2: two labels differ by 1 along one line.
            *second += laplace(epsilon, random);
            *first = 1.0 - *second;
            0.0
        } else {
            // Two labels differ by 1 in each of two classes.
            vector.iter_mut().for_each(|entry| *entry += laplace(epsilon / 2.0, random));
            (vector.iter().sum::<f32>() - 1.0) / classes as f32
        };
        // Noise that all classes share would only push their logits about together.
        self.estimates.extend(vector.iter().map(|entry| entry - excess));
        let clamped = vector.iter().map(|entry| entry.clamp(0.0, 1.0));
        let top = clamped.clone().fold(0.0, f32::max);
        self.likelihoods.extend(clamped.map(|entry| (epsilon as f32 * (entry - top)).exp()));
    }

    /// Draws a set of k classes, where each set with the label is e^ε times as likely as each without.
    fn push_subset(
        &mut self,
        label: usize,
        classes: usize,
        epsilon: f64,
        random: &mut ChaCha20Rng,
    ) {
        let all = classes as f64;
        let k = (all / (epsilon.exp() + 1.0)).round().max(1.0);
        let odds = (-epsilon).exp();
        // The chance that the set has the label, and that it has a given other class.
        let own = k / (k + (all - k) * odds);
        let other = (k - own) / (all - 1.0);

        // A uniform set has the label k times in `all`. Putting it in makes up the rest.
        let mut set = rand::seq::index::sample(random, classes, k as usize).into_vec();
        if random.random::<f64>() < (own * all - k) / (all - k) && !set.contains(&label) {
            set[0] = label;
        }
        let mut members = vec![0.0; classes];
        set.into_iter().for_each(|class| members[class] = 1.0);
        self.estimates
            .extend(members.iter().map(|member| ((member - other) / (own - other)) as f32));
        self.likelihoods.extend(members.iter().map(|member| odds.max(*member) as f32));
    }
}

/// What the server knows of each sample's label when it computes a gradient, `[samples, classes]`.
pub(super) enum Targets {
    /// e or ẽ. With ẽ the gradients are the algorithms' own, whose mean is the true gradient.
    Vectors(Vec<f32>),
    /// The gradients are those of the noisy label's log-likelihood: no less private, and far less noisy.
    Likelihoods(Vec<f32>),
}

impl Targets {
    /// Turns the prediction `p` for `sample` into its gradient.
    pub fn subtract_from(&self, p: &mut [f32], sample: usize) {
        let (Self::Vectors(all) | Self::Likelihoods(all)) = self;
        let own = &all[sample * p.len()..][..p.len()];
        match self {
            Self::Vectors(_) => p.iter_mut().zip(own).for_each(|(p, target)| *p -= target),
            Self::Likelihoods(_) => {
                let evidence: f32 = p.iter().zip(own).map(|(p, likelihood)| p * likelihood).sum();
                let evidence = evidence.max(f32::MIN_POSITIVE);
                p.iter_mut().zip(own).for_each(|(p, likelihood)| *p -= *p * likelihood / evidence);
            }
        }
    }
}
