//! Episodes of a Gaussian policy on a task with a goal, and their advantages.

use rand::Rng as _;
use tokensift_bilevel::Result;
use tokensift_datasets::Error;

use super::{MAX_VELOCITY, Settings, gaussian};
use crate::env::Env;
use crate::network::Network;
use crate::numbers::{Rng, deviation, fitted, matrix, mean, normals};

/// A task's reward, which replaces that for running forward.
#[derive(Clone, Copy)]
pub(super) enum Goal {
    /// The velocity times this.
    Direction(f64),
    /// The negative distance from this.
    Velocity(f64),
}

impl Goal {
    /// The task `number` of `count`. Together they cover both directions, or all velocities, evenly.
    pub fn draw(number: usize, count: usize, settings: &Settings, rng: &mut Rng) -> Self {
        let place = (number as f64 + rng.random::<f64>()) / count as f64;
        match settings.goal.as_str() {
            "velocity" => Self::Velocity(settings.max_velocity.unwrap_or(MAX_VELOCITY) * place),
            _ => Self::Direction((place - 0.5).signum()),
        }
    }
}

#[derive(Clone)]
pub(super) struct Rollouts {
    pub observations: Vec<f32>,
    pub actions: Vec<f64>,
    /// The discounted return-to-go minus a linear baseline, standardized.
    pub advantages: Vec<f64>,
    /// The deviation by which they were divided.
    pub scale: f64,
    pub mean_return: f64,
}

impl Rollouts {
    pub fn new(
        env: &mut Env,
        policy: &Network,
        goal: Goal,
        count: usize,
        discount: f64,
        rng: &mut Rng,
    ) -> Result<Self> {
        let (mut observations, mut actions, mut features) = (Vec::new(), Vec::new(), Vec::new());
        let (mut returns, mut sum) = (Vec::new(), 0.0);
        for _ in 0..count {
            let (mut observed, mut rewards) = (Some(env.reset(rng.random())?), Vec::new());
            while let Some(observation) = observed {
                let output = policy.output(&observation);
                let (means, spreads) = output.split_at(output.len() / 2);
                let noise = normals::<f32>(means.len(), 1.0, rng);
                let action: Vec<_> = (0..means.len())
                    .map(|at| {
                        means[at] + noise[at] * gaussian::deviation(spreads[at].into()).0 as f32
                    })
                    .collect();
                let transition = env.step(&action)?;
                let cause = "a task with a goal needs x_velocity and reward_forward in the info of each step";
                let motion = transition.motion.ok_or_else(|| Error::new(&env.name, cause))?;
                let earned = match goal {
                    Goal::Direction(sign) => sign * motion.velocity,
                    Goal::Velocity(wanted) => -(motion.velocity - wanted).abs(),
                };
                let time = rewards.len() as f64 / 100.0;
                let state = observation.iter().map(|&x| f64::from(x).clamp(-10.0, 10.0));
                features.extend(state.flat_map(|x| [x, x * x]));
                features.extend([1.0, time, time * time, time.powi(3)]);
                rewards.push(transition.reward - motion.reward + earned);
                observations.extend(observation);
                actions.extend(action.into_iter().map(f64::from));
                observed = (!transition.is_last()).then_some(transition.observation);
            }
            sum += rewards.iter().sum::<f64>();
            (1..rewards.len()).rev().for_each(|time| rewards[time - 1] += discount * rewards[time]);
            returns.extend(rewards);
        }
        let returns = matrix(&returns, 1);
        let rest = &returns - fitted(&features, &returns);
        let (centre, size) = (mean(rest.as_slice()), deviation(rest.as_slice()) + 1e-8);
        let advantages = rest.iter().map(|x| (x - centre) / size).collect();
        Ok(Self { observations, actions, advantages, scale: size, mean_return: sum / count as f64 })
    }
}
