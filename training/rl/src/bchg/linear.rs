//! Trajectories of a linear system, and what the leader learns from them.

use nalgebra::{DMatrix, DVector};
use rand::SeedableRng;
use serde_json::{Value, json};
use tokensift_bilevel::flat::{norm, scaled};

use super::critic::{Critic, Sample};
use super::estimate::{self, Visit};
use super::plant::{Control, Goal, Lqr, Plant};
use super::{Game, Settings};
use crate::numbers::{Rng, normals, plus, sigmoid};

/// A game's leader acts with so little noise that a critic could not tell its action from the state.
/// So the critic also sees short rollouts in which that action has this deviation.
const EXPLORATION: f64 = 3.0;
const EXPLORATION_STEPS: usize = 10;
/// The step of a difference of the critic's values, well above the rounding of a network.
const SHIFT: f64 = 1e-3;

impl Plant {
    /// The leader's action gets noise of the deviation `kick`, which a sample's next context is free
    /// of. The follower's noise is multiplied by `sign`.
    fn rollout(
        &self,
        theta: &[f64],
        lqr: &Lqr,
        steps: usize,
        [kick, sign]: [f64; 2],
        rng: &mut Rng,
    ) -> Vec<Sample> {
        let draw = |count: usize, rng: &mut Rng| DVector::from_vec(normals(count, 1.0, rng));
        let mut context = &lqr.start + lqr.start_noise.component_mul(&draw(lqr.start.len(), rng));
        let step = |_| {
            context[lqr.start.len() - 1] += normals::<f64>(1, kick, rng)[0];
            let action = &lqr.l * draw(lqr.l.ncols(), rng) * sign - &lqr.k * &context;
            let next = &lqr.f * &context
                + &lqr.g * &action
                + lqr.noise.component_mul(&draw(context.len(), rng));
            let point = context.iter().chain(&action).copied().collect();
            let reward = self.reward(theta, &context, &action, None);
            Sample { context: std::mem::replace(&mut context, next.clone()), point, reward, next }
        };
        (0..steps).map(step).collect()
    }

    /// The mean of V ∇log p over the noise that led to the step `time`. For normal noise that is the
    /// `grads` of V in the context, times how θ moves the context.
    fn arrival(
        &self,
        theta: &[f64],
        trajectory: &[Sample],
        time: usize,
        grads: &DVector<f64>,
    ) -> Vec<f64> {
        match (&self.control, time.checked_sub(1)) {
            (Control::Gain(_), _) => {
                scaled(grads[theta.len()], &trajectory[time].context.as_slice()[..theta.len()])
            }
            (Control::Dynamics(_), None) => vec![0.0; theta.len()],
            (Control::Dynamics(parts), Some(before)) => {
                let outer = grads * trajectory[before].context.transpose();
                let slope = |(part, &x)| sigmoid(x) * sigmoid(-x) * DMatrix::dot(part, &outer);
                parts.iter().zip(theta).map(slope).collect()
            }
        }
    }

    /// ∇log p of the transition that led to the step `time`, where θ controls the dynamics.
    fn score(&self, theta: &[f64], lqr: &Lqr, trajectory: &[Sample], time: usize) -> Vec<f64> {
        let Some(before) = trajectory[..time].last() else { return vec![0.0; theta.len()] };
        let action = DVector::from_row_slice(&before.point[before.context.len()..]);
        let noise = &before.next - &lqr.f * &before.context - &lqr.g * action;
        self.arrival(theta, trajectory, time, &(noise / self.noise.powi(2)))
    }

    fn visits(
        &self,
        theta: &[f64],
        lqr: &Lqr,
        trajectory: &[Sample],
        critic: &Critic,
        score_clip: Option<f64>,
    ) -> Vec<Visit> {
        let (size, contexts) = (lqr.start.len(), || trajectory.iter().map(|step| &step.context));
        let points: Vec<_> = trajectory.iter().flat_map(|step| &step.point).copied().collect();
        let (q, values) = (critic.q(&points, size + lqr.k.nrows()), critic.values(lqr, contexts()));
        let mut grads = vec![DVector::zeros(size); trajectory.len()];
        for axis in (0..size).filter(|&axis| score_clip.is_none() && lqr.noise[axis] > 0.0) {
            let shift = DVector::from_fn(size, |at, _| f64::from(at == axis) * SHIFT);
            let shifted = critic
                .values(lqr, Vec::from_iter(contexts().map(|context| context + &shift)).iter());
            (0..trajectory.len())
                .for_each(|time| grads[time][axis] = (shifted[time] - values[time]) / SHIFT);
        }
        let levels = if let Goal::Costs { levels, .. } = self.goal { levels } else { 0.0 };
        let reward_grads: Vec<_> =
            theta.iter().map(|&x| -2.0 * levels * sigmoid(x).powi(2) * sigmoid(-x)).collect();
        let visit = |(time, context): (usize, &DVector<f64>)| {
            let pull = &lqr.p * context;
            let [arrival, follower_arrival] = match score_clip {
                Some(clip) => {
                    let score = self.score(theta, lqr, trajectory, time);
                    let share = (clip / norm(&score)).min(1.0);
                    [share * values[time], -context.dot(&pull)].map(|value| scaled(value, &score))
                }
                None => [&grads[time], &(pull * -2.0)]
                    .map(|grads| self.arrival(theta, trajectory, time, grads)),
            };
            Visit {
                indices: None,
                context: context.as_slice().into(),
                benefit: q[time] - values[time],
                leader: plus(&arrival, 1.0, &reward_grads),
                follower_reward: vec![0.0; theta.len()],
                follower_arrival,
            }
        };
        contexts().enumerate().map(visit).collect()
    }
}

impl Game for Plant {
    type Memory = Critic;

    fn start(&self, rng: &mut Rng) -> (Vec<f64>, Critic) {
        let size =
            if let Control::Dynamics(parts) = &self.control { parts.len() } else { self.q.len() };
        let theta = normals(size, 1.0, rng);
        match &self.goal {
            Goal::Costs { .. } => (theta, Critic::Quadratic(Vec::new())),
            Goal::Bump { widths, .. } => {
                let sizes = widths.iter().map(|width| 2.0 * width).chain([EXPLORATION, 0.2]);
                (theta, Critic::network(sizes.collect(), rng))
            }
        }
    }

    fn metrics(&self, theta: &[f64], _: Option<&Critic>, settings: &Settings) -> Value {
        let mut metrics = json!({"return": self.value(theta, settings)});
        for (index, &x) in theta.iter().enumerate() {
            match self.control {
                Control::Dynamics(_) => metrics[format!("level_{index}")] = sigmoid(x).into(),
                Control::Gain(_) => metrics[format!("gain_{index}")] = x.into(),
            }
        }
        metrics
    }

    fn hypergradient(
        &self,
        theta: &[f64],
        critic: &mut Critic,
        settings: &Settings,
        rng: &mut Rng,
    ) -> Vec<f64> {
        let lqr = self.respond(theta, settings);
        // Antithetic pairs share all noise but the follower's, which is opposite. Each is a true sample,
        // and in their sum the advantage times the bulk of ∇Q_F cancels: nearly all of the variance.
        let signs = if settings.independent { &[1.0][..] } else { &[1.0, -1.0] };
        let mut batch = |steps: usize, kick: f64| {
            let mut trajectories = Vec::new();
            while trajectories.len() * steps < settings.batch_size {
                let shared = Rng::from_rng(rng);
                for &sign in signs {
                    let rng = &mut shared.clone();
                    trajectories.push(self.rollout(theta, &lqr, steps, [kick, sign], rng));
                }
            }
            trajectories
        };
        let played = batch(settings.horizon, 0.0);
        let explores = matches!(self.control, Control::Gain(_));
        let explored = if explores { batch(EXPLORATION_STEPS, EXPLORATION) } else { Vec::new() };
        critic.fit(&lqr, &Vec::from_iter(played.iter().chain(&explored).flatten()), settings, rng);
        let visits = played
            .iter()
            .map(|trajectory| self.visits(theta, &lqr, trajectory, critic, settings.score_clip));
        estimate::hypergradient(&Vec::from_iter(visits), settings)
    }
}
