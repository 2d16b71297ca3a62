//! The hypergradient from trajectories: Algorithms 4 to 7, and line 16 of Algorithm 1.

use std::collections::HashMap;

use tokensift_bilevel::flat::{add_scaled, scaled};

use super::Settings;
use crate::numbers::{matrix, quadratic_features, regress};

pub(super) enum Place {
    /// A context, and a pair of it with the follower's action. They may come again.
    Discrete(usize, usize),
    /// A context that will not.
    Continuous(Vec<f64>),
}

/// One step of a trajectory. Vectors are as long as θ.
///
/// A term V ∇log p may be anything with its expectation, given the step before.
pub(super) struct Visit {
    pub place: Place,
    /// Q_L − V_L.
    pub benefit: f64,
    /// ∇r_L + V_L ∇log p, with p the probability of having come here.
    pub leader: Vec<f64>,
    /// ∇r_F.
    pub follower_reward: Vec<f64>,
    /// V_F ∇log p.
    pub follower_arrival: Vec<f64>,
}

/// Gives each of `vectors` the mean of those with the same key, if it has one.
fn pooled(
    vectors: &[Vec<f64>],
    keys: impl Iterator<Item = Option<usize>> + Clone,
) -> Vec<Vec<f64>> {
    let mut sums = HashMap::new();
    for (vector, key) in
        vectors.iter().zip(keys.clone()).filter_map(|(vector, key)| Some((vector, key?)))
    {
        let (sum, count) = sums.entry(key).or_insert_with(|| (vec![0.0; vector.len()], 0.0));
        add_scaled(sum, 1.0, vector);
        *count += 1.0;
    }
    let mean = |key: usize| scaled(1.0 / sums[&key].1, &sums[&key].0);
    vectors.iter().zip(keys).map(|(own, key)| key.map_or_else(|| own.clone(), mean)).collect()
}

/// HPGD's ∇V_F: the mean of the `futures` that start in a context, or their regression on it.
fn value_slopes(visits: &[&Visit], futures: &[Vec<f64>]) -> Vec<Vec<f64>> {
    let features = |visit: &&Visit| match &visit.place {
        Place::Continuous(context) => quadratic_features(context),
        Place::Discrete(..) => Vec::new(),
    };
    let features: Vec<_> = visits.iter().flat_map(features).collect();
    if features.is_empty() {
        let context = |visit: &&Visit| {
            if let Place::Discrete(context, _) = visit.place { Some(context) } else { None }
        };
        return pooled(futures, visits.iter().map(context));
    }
    let features = matrix(&features, features.len() / visits.len());
    let fitted =
        &features * regress(&features, &features, &matrix(&futures.concat(), futures[0].len()));
    fitted.row_iter().map(|row| row.iter().copied().collect()).collect()
}

pub(super) fn hypergradient(trajectories: &[Vec<Visit>], settings: &Settings) -> Vec<f64> {
    let visits: Vec<_> = trajectories.iter().flatten().collect();
    let times = trajectories.iter().flat_map(|trajectory| 0..trajectory.len() as i32);
    let shares: Vec<_> =
        times.map(|time| settings.discount.powi(time) / trajectories.len() as f64).collect();
    let mut gradient = vec![0.0; visits[0].leader.len()];
    visits
        .iter()
        .zip(&shares)
        .for_each(|(visit, &share)| add_scaled(&mut gradient, share, &visit.leader));
    if settings.method == "naive" {
        return gradient;
    }

    // The sum in equation 6 along the rest of each visit's own trajectory.
    let mut futures = Vec::new();
    for trajectory in trajectories.iter().rev() {
        let mut later = vec![0.0; gradient.len()];
        for visit in trajectory.iter().rev() {
            later = scaled(settings.follower_discount, &later);
            add_scaled(&mut later, 1.0, &visit.follower_reward);
            futures.push(later.clone());
            add_scaled(&mut later, 1.0, &visit.follower_arrival);
        }
    }
    futures.reverse();
    let mut guide = |slopes: Vec<Vec<f64>>, sign: f64| {
        for ((visit, share), slope) in visits.iter().zip(&shares).zip(slopes) {
            add_scaled(&mut gradient, sign * share * visit.benefit / settings.temperature, &slope);
        }
    };
    let pair =
        |visit: &&Visit| if let Place::Discrete(_, pair) = visit.place { Some(pair) } else { None };
    guide(pooled(&futures, visits.iter().map(pair)), 1.0);
    if settings.method == "hpgd" {
        guide(value_slopes(&visits, &futures), -1.0);
    }
    gradient
}
