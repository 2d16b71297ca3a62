//! The leader's Q over continuous contexts and actions, by temporal differences: Algorithm 3.

use nalgebra::DVector;
use rand::Rng as _;
use serde::{Deserialize, Serialize};
use tokensift_bilevel::flat::{add_scaled, dot};

use super::Settings;
use super::plant::Loop;
use crate::network::{Activation, Input, Network, Trained};
use crate::numbers::{Rng, converted, matrix, quadratic_features, regress};

const UPDATES: usize = 100;
const BATCH: usize = 128;

pub(super) struct Sample {
    /// A context, and then the follower's action.
    pub point: Vec<f64>,
    pub reward: f64,
    pub next: DVector<f64>,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Critic {
    /// Weights of the quadratic features, which hold the true Q of a quadratic reward. The point
    /// where the updates would come to rest is solved for at once.
    Quadratic(Vec<f64>),
    /// With the size of each input.
    Network(Trained, Vec<f64>),
}

fn inputs(points: &[f64], sizes: &[f64]) -> Vec<f32> {
    // A loop that has become unstable must not overflow.
    points
        .iter()
        .zip(sizes.iter().cycle())
        .map(|(x, size)| (x / size).clamp(-20.0, 20.0) as f32)
        .collect()
}

impl Loop {
    /// Weights, and offsets from the follower's mean action, that stand for its policy. They are exact
    /// for a quadratic; a single action gets a grid, which also sees a narrow peak.
    fn nodes(&self) -> (Vec<f64>, Vec<DVector<f64>>) {
        let actions = self.l.ncols() as f64;
        if actions == 1.0 {
            let places = (-8..=8).map(|index| f64::from(index) / 2.0);
            let height = |place: f64| (-0.5 * place * place).exp();
            let sum: f64 = places.clone().map(height).sum();
            return places.map(|place| (height(place) / sum, self.l.column(0) * place)).unzip();
        }
        let sides = self
            .l
            .column_iter()
            .flat_map(|column| [1.0, -1.0].map(|side| column * side * actions.sqrt()));
        sides.map(|offset| (0.5 / actions, offset)).unzip()
    }

    /// Each of `contexts` with the action at each of `offsets`, end to end.
    fn points<'a>(
        &self,
        contexts: impl Iterator<Item = &'a DVector<f64>>,
        offsets: &[DVector<f64>],
    ) -> Vec<f64> {
        let mut points = Vec::new();
        for context in contexts {
            let pull = &self.k * context;
            for offset in offsets {
                points.extend_from_slice(context.as_slice());
                points
                    .extend(offset.iter().zip(pull.as_slice()).map(|(offset, pull)| offset - pull));
            }
        }
        points
    }
}

impl Critic {
    pub fn network(sizes: Vec<f64>, rng: &mut Rng) -> Self {
        let mut network =
            Network::new(Input::Vector(sizes.len()), &[64, 64], 1, Activation::Tanh, rng);
        network.scale_last_layer(0.0);
        Self::Network(Trained::new(network), sizes)
    }

    /// Of `points` that have `width` numbers each.
    pub fn q(&self, points: &[f64], width: usize) -> Vec<f64> {
        match self {
            Self::Quadratic(weights) => {
                points.chunks(width).map(|point| dot(weights, &quadratic_features(point))).collect()
            }
            Self::Network(own, sizes) => {
                let pieces = points
                    .chunks(256 * width)
                    .map(|piece| own.network.output(&inputs(piece, sizes)));
                converted(&Vec::from_iter(pieces.flatten()))
            }
        }
    }

    /// The mean of Q in each of `contexts`, under the follower's policy.
    pub fn values<'a>(
        &self,
        own: &Loop,
        contexts: impl Iterator<Item = &'a DVector<f64>>,
    ) -> Vec<f64> {
        let (weights, offsets) = own.nodes();
        let q = self.q(&own.points(contexts, &offsets), own.k.nrows() + own.k.ncols());
        q.chunks(weights.len()).map(|q| dot(&weights, q)).collect()
    }

    pub fn fit(&mut self, own: &Loop, samples: &[&Sample], settings: &Settings, rng: &mut Rng) {
        let (mut targets, next) = (
            Vec::from_iter(samples.iter().map(|sample| sample.reward)),
            samples.iter().map(|sample| &sample.next),
        );
        if matches!(self, Self::Network(..)) {
            add_scaled(&mut targets, settings.discount, &self.values(own, next.clone()));
        }
        match self {
            Self::Quadratic(weights) => {
                let now: Vec<_> =
                    samples.iter().flat_map(|sample| quadratic_features(&sample.point)).collect();
                let (width, (shares, offsets), mut change) =
                    (now.len() / samples.len(), own.nodes(), now.clone());
                for (node, point) in
                    own.points(next, &offsets).chunks(samples[0].point.len()).enumerate()
                {
                    let (row, share) = (
                        node / shares.len() * width,
                        settings.discount * shares[node % shares.len()],
                    );
                    change[row..]
                        .iter_mut()
                        .zip(quadratic_features(point))
                        .for_each(|(sum, x)| *sum -= share * x);
                }
                *weights =
                    regress(&matrix(&now, width), &matrix(&change, width), &matrix(&targets, 1))
                        .data
                        .into();
            }
            Self::Network(trained, sizes) => {
                for _ in 0..UPDATES {
                    let drawn: Vec<_> =
                        (0..BATCH).map(|_| rng.random_range(0..samples.len())).collect();
                    let points: Vec<_> =
                        drawn.iter().flat_map(|&index| &samples[index].point).copied().collect();
                    let trace = trained.network.forward(&inputs(&points, sizes));
                    let errors = trace
                        .output
                        .iter()
                        .zip(drawn)
                        .map(|(value, index)| value - targets[index] as f32);
                    let slopes: Vec<_> = errors.map(|error| 2.0 * error / BATCH as f32).collect();
                    trained.descend(&trained.network.gradient(&trace, &slopes), settings.critic_lr);
                }
            }
        }
    }
}
