//! The settings that all parties share, and their defaults.

use serde::Serialize;

/// What the upper level learns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Problem {
    /// Problem 1: each party's network, on which the lower level is a linear classifier.
    Representation,
    /// Problem 2: each party's penalty on its part of a linear classifier.
    Regularization,
}

/// The loss between the sum of the parties' outputs and a label.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Loss {
    /// Softmax cross-entropy, with the sum as logits.
    CrossEntropy,
    /// Half the squared distance from the one-hot label.
    Squared,
}

/// How a label is randomized.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Mechanism {
    /// Discrete Laplace noise on each entry of its unit vector.
    Laplace,
    /// Subset selection: a random set of classes, which is likelier to hold it than any other class.
    Subset,
}

/// The letters are those of the paper's Algorithm 1.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct BambiSettings {
    /// What is learned.
    pub problem: Problem,
    /// The loss of both levels.
    pub loss: Loss,
    /// Upper steps: K.
    pub steps: u64,
    /// Lower steps before each upper step: N.
    pub lower_steps: u64,
    /// Random directions of each zeroth-order estimate: Q.
    pub directions: usize,
    /// The smoothing radius, by which x is perturbed along them: μ.
    pub smoothing: f64,
    /// The weight of the zeroth-order term of equation 5. The paper has 1.
    pub indirect_weight: f64,
    /// Samples in a batch: B.
    pub batch_size: usize,
    /// Adam's peak learning rate for x: α.
    pub upper_lr: f64,
    /// The step size for y: β.
    pub lower_lr: f64,
    /// The L2 penalty c, or its initial value if it is learned: γ.
    pub penalty: f64,
    /// The units of each layer of a party's network.
    pub hidden: Vec<usize>,
    /// The share of the training samples that is the upper set.
    pub upper_share: f64,
    /// Whether columns are taken as they are, and not standardized.
    pub raw_features: bool,
    /// The privacy budget of each label.
    pub epsilon: Option<f64>,
    /// The classes, as public knowledge. If there are none they are read from the labels, and neither
    /// they nor the metrics are private.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub classes: Vec<String>,
    /// How the budget is spent.
    #[serde(skip_serializing_if = "is_laplace")]
    pub mechanism: Mechanism,
    /// Whether gradients carry the noise as it is, and not the labels' posterior given it.
    pub raw_noise: bool,
    /// The column by which samples are aligned.
    pub id: String,
    /// The first party's column of labels.
    pub label: String,
    /// The seed of everything random but the privacy noise.
    pub seed: u64,
}

/// Plans that name no mechanism mean this one.
fn is_laplace(mechanism: &Mechanism) -> bool {
    *mechanism == Mechanism::Laplace
}

impl BambiSettings {
    /// The defaults for `problem`.
    pub fn new(problem: Problem) -> Self {
        let learns_networks = problem == Problem::Representation;
        Self {
            problem,
            loss: Loss::CrossEntropy,
            steps: if learns_networks { 400 } else { 300 },
            lower_steps: 5,
            directions: 1,
            smoothing: if learns_networks { 1e-3 } else { 0.1 },
            indirect_weight: 1.0,
            batch_size: 256,
            upper_lr: if learns_networks { 2e-3 } else { 0.05 },
            // The noise of the zeroth-order term grows with β, and with the root of the size of x.
            lower_lr: if learns_networks { 1e-5 } else { 0.01 },
            penalty: 1e-3,
            hidden: if learns_networks { vec![128, 128, 128, 64] } else { Vec::new() },
            upper_share: if learns_networks { 0.5 } else { 0.25 },
            raw_features: false,
            epsilon: None,
            classes: Vec::new(),
            mechanism: Mechanism::Laplace,
            raw_noise: false,
            id: "id".into(),
            label: "label".into(),
            seed: 0,
        }
    }

    /// The parameters of a party with `columns` columns, if there are `classes` classes: x's and y's.
    pub fn parameters(&self, columns: usize, classes: usize) -> [usize; 2] {
        let inputs = [columns].into_iter().chain(self.hidden.iter().copied());
        [
            inputs.zip(&self.hidden).map(|(inputs, outputs)| inputs * outputs).sum(),
            classes * self.hidden.last().unwrap_or(&columns),
        ]
    }

    /// That party's FLOPs in all steps.
    pub fn flops(&self, columns: usize, classes: usize) -> f64 {
        let [x, y] = self.parameters(columns, classes).map(|count| 2.0 * count as f64);
        let lower = self.lower_steps as f64 * (self.directions + 1) as f64 * (x + 2.0 * y);
        self.steps as f64 * self.batch_size as f64 * (lower + 3.0 * (x + y))
    }
}
