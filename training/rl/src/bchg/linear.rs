//! Trajectories of a linear system, and what the leader learns from them.

use nalgebra::DVector;
use rand::SeedableRng;
use serde_json::{Value, json};
use tokensift_bilevel::flat::{add_scaled, scaled};

use super::critic::{Critic, Sample};
use super::estimate::{self, Place, Visit};
use super::plant::{Goal, Lever, Loop, Plant};
use super::{Game, Settings};
use crate::numbers::{Rng, logistic, normals};

/// A game's leader acts with so little noise that a critic could not tell its action from the state.
/// So the critic also sees short rollouts in which that action has this deviation.
const EXPLORATION: f64 = 3.0;
const EXPLORATION_STEPS: usize = 10;
/// The step of a difference of the critic's values, well above the rounding of a network.
const SHIFT: f64 = 1e-3;

struct Step {
    context: DVector<f64>,
    sample: Sample,
}

impl Plant {
    /// A `kick` disturbs the leader's action. A sample's next context is free of it. The follower's
    /// noise is multiplied by `sign`.
    fn rollout(
        &self,
        theta: &[f64],
        own: &Loop,
        steps: usize,
        [kick, sign]: [f64; 2],
        rng: &mut Rng,
    ) -> Vec<Step> {
        let draw = |count: usize, rng: &mut Rng| DVector::from_vec(normals(count, 1.0, rng));
        let mut context = &own.start + own.start_noise.component_mul(&draw(own.start.len(), rng));
        let step = |_| {
            context[own.start.len() - 1] += normals::<f64>(1, kick, rng)[0];
            let action = &own.l * draw(own.l.ncols(), rng) * sign - &own.k * &context;
            let next = &own.f * &context
                + &own.g * &action
                + own.noise.component_mul(&draw(context.len(), rng));
            let (point, reward) = (
                context.iter().chain(&action).copied().collect(),
                self.reward(theta, &context, &action, None),
            );
            Step {
                context: std::mem::replace(&mut context, next.clone()),
                sample: Sample { point, reward, next },
            }
        };
        (0..steps).map(step).collect()
    }

    /// The mean of V ∇log p over the noise that led to the step `time`. For normal noise that is the
    /// `slopes` of V in the context, times how θ moves the context.
    fn arrival(
        &self,
        theta: &[f64],
        trajectory: &[Step],
        time: usize,
        slopes: &DVector<f64>,
    ) -> Vec<f64> {
        match (&self.lever, time.checked_sub(1)) {
            (Lever::Gain(_), _) => {
                scaled(slopes[theta.len()], &trajectory[time].context.as_slice()[..theta.len()])
            }
            (Lever::Dynamics(_), None) => vec![0.0; theta.len()],
            (Lever::Dynamics(parts), Some(before)) => {
                let outer = slopes * trajectory[before].context.transpose();
                parts
                    .iter()
                    .zip(theta)
                    .map(|(part, &x)| logistic(x) * logistic(-x) * part.dot(&outer))
                    .collect()
            }
        }
    }

    fn visits(
        &self,
        theta: &[f64],
        own: &Loop,
        trajectory: &[Step],
        critic: &Critic,
    ) -> Vec<Visit> {
        let (size, contexts) = (own.start.len(), || trajectory.iter().map(|step| &step.context));
        let points: Vec<_> =
            trajectory.iter().flat_map(|step| &step.sample.point).copied().collect();
        let (q, values) = (critic.q(&points, size + own.k.nrows()), critic.values(own, contexts()));
        let mut slopes = vec![DVector::zeros(size); trajectory.len()];
        for axis in (0..size).filter(|&axis| own.noise[axis] > 0.0) {
            let shift = DVector::from_fn(size, |at, _| f64::from(at == axis) * SHIFT);
            let shifted = critic
                .values(own, Vec::from_iter(contexts().map(|context| context + &shift)).iter());
            (0..trajectory.len())
                .for_each(|time| slopes[time][axis] = (shifted[time] - values[time]) / SHIFT);
        }
        let levels = if let Goal::Costs { levels, .. } = self.goal { levels } else { 0.0 };
        let reward_slopes: Vec<_> =
            theta.iter().map(|&x| -2.0 * levels * logistic(x).powi(2) * logistic(-x)).collect();
        let visit = |(time, context): (usize, &DVector<f64>)| {
            let mut leader = self.arrival(theta, trajectory, time, &slopes[time]);
            add_scaled(&mut leader, 1.0, &reward_slopes);
            Visit {
                place: Place::Continuous(context.as_slice().into()),
                benefit: q[time] - values[time],
                leader,
                follower_reward: vec![0.0; theta.len()],
                follower_arrival: self.arrival(theta, trajectory, time, &(&own.p * context * -2.0)),
            }
        };
        contexts().enumerate().map(visit).collect()
    }
}

impl Game for Plant {
    type Memory = Critic;

    fn start(&self, rng: &mut Rng) -> (Vec<f64>, Critic) {
        let size =
            if let Lever::Dynamics(parts) = &self.lever { parts.len() } else { self.q.len() };
        let theta = normals(size, 1.0, rng);
        match &self.goal {
            Goal::Costs { .. } => (theta, Critic::Quadratic(Vec::new())),
            Goal::Bump { widths, .. } => {
                let sizes = widths.iter().map(|width| 2.0 * width).chain([EXPLORATION, 0.2]);
                (theta, Critic::network(sizes.collect(), rng))
            }
        }
    }

    fn figures(&self, theta: &[f64], _: Option<&Critic>, settings: &Settings) -> Value {
        let mut figures = json!({"return": self.value(theta, settings)});
        for (index, &x) in theta.iter().enumerate() {
            match self.lever {
                Lever::Dynamics(_) => figures[format!("level_{index}")] = logistic(x).into(),
                Lever::Gain(_) => figures[format!("gain_{index}")] = x.into(),
            }
        }
        figures
    }

    fn hypergradient(
        &self,
        theta: &[f64],
        critic: &mut Critic,
        settings: &Settings,
        rng: &mut Rng,
    ) -> Vec<f64> {
        let own = self.respond(theta, settings);
        // Twins share all noise but the follower's, which is opposite. Each is a true sample, and in
        // their sum the benefit times the bulk of ∇Q_F cancels, which is nearly all of the variance.
        let signs = if settings.independent { &[1.0][..] } else { &[1.0, -1.0] };
        let mut batch = |steps: usize, kick: f64| {
            let mut trajectories = Vec::new();
            while trajectories.len() * steps < settings.batch_size {
                let shared = Rng::from_rng(rng);
                let twin = |&sign: &f64| {
                    self.rollout(theta, &own, steps, [kick, sign], &mut shared.clone())
                };
                trajectories.extend(signs.iter().map(twin));
            }
            trajectories
        };
        let played = batch(settings.horizon, 0.0);
        let explored = if let Lever::Gain(_) = self.lever {
            batch(EXPLORATION_STEPS, EXPLORATION)
        } else {
            Vec::new()
        };
        critic.fit(
            &own,
            &Vec::from_iter(played.iter().chain(&explored).flatten().map(|step| &step.sample)),
            settings,
            rng,
        );
        let visits = played.iter().map(|trajectory| self.visits(theta, &own, trajectory, critic));
        estimate::hypergradient(&Vec::from_iter(visits), settings)
    }
}
