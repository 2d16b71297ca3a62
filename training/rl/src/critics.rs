//! Action values by regression on targets, as DDPG, TD3 and SAC learn them.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use tokensift_bilevel::flat::dot;

use crate::env::Spaces;
use crate::network::{Activation, Input, Network, Trace, Trained};
use crate::numbers::Rng;

/// Weights times samples, from which each critic is worth a thread.
const LEAST_SHARED: usize = 1 << 21;

/// How a network is asked about observations with actions. It takes a continuous action as an input,
/// and has an output for each discrete one.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Pairing {
    pub seen: usize,
    pub action_len: usize,
    pub choices: Option<usize>,
}

impl Pairing {
    pub fn new(spaces: &Spaces) -> Self {
        Self {
            seen: spaces.observations.len(),
            action_len: spaces.action_len(),
            choices: spaces.choices(),
        }
    }

    pub fn network(spaces: &Spaces, hidden: &[usize], rng: &mut Rng) -> Network {
        let (input, outputs) = match spaces.choices() {
            Some(choices) => (spaces.observations, choices),
            None => (Input::Vector(spaces.observations.len() + spaces.action_len()), 1),
        };
        Network::new(input, hidden, outputs, Activation::Relu(0.0), rng)
    }

    pub fn inputs(self, observations: &[f32], actions: &[f32]) -> Vec<f32> {
        if self.choices.is_some() {
            return observations.into();
        }
        let pairs = observations.chunks(self.seen).zip(actions.chunks(self.action_len));
        pairs.flat_map(|(observation, action)| [observation, action]).flatten().copied().collect()
    }

    /// Where the value of each action is in the output.
    fn places(self, actions: &[f32]) -> impl Iterator<Item = usize> {
        let place = move |(row, action): (usize, &[f32])| {
            self.choices.map_or(row, |choices| row * choices + action[0] as usize)
        };
        actions.chunks(self.action_len).enumerate().map(place)
    }

    pub fn values(self, output: &[f32], actions: &[f32]) -> Vec<f32> {
        self.places(actions).map(|place| output[place]).collect()
    }

    /// The slopes in the output, from the `slopes` in those values.
    pub fn upstream(self, slopes: &[f32], actions: &[f32]) -> Vec<f32> {
        let mut upstream = vec![0.0; slopes.len() * self.choices.unwrap_or(1)];
        self.places(actions).zip(slopes).for_each(|(place, &slope)| upstream[place] = slope);
        upstream
    }

    /// The part of a gradient in the inputs that belongs to the continuous actions.
    pub fn of_actions(self, gradient: &[f32]) -> Vec<f32> {
        gradient
            .chunks(self.seen + self.action_len)
            .flat_map(|row| &row[self.seen..])
            .copied()
            .collect()
    }
}

/// One or two, each with a slowly following target.
#[derive(Serialize, Deserialize)]
pub(crate) struct Critics {
    pub pairing: Pairing,
    pub online: Vec<Trained>,
    targets: Vec<Network>,
    /// The mean squared error of the first, on the latest batch.
    pub loss: f64,
}

/// The smallest of the outputs at each place.
pub(crate) fn least(traces: &[Trace]) -> Vec<f32> {
    let (first, last) = (&traces[0].output, &traces[traces.len() - 1].output);
    first.iter().zip(last).map(|(&a, &b)| if b < a { b } else { a }).collect()
}

impl Critics {
    pub fn new(spaces: &Spaces, hidden: &[usize], count: usize, rng: &mut Rng) -> Self {
        let targets: Vec<_> = (0..count).map(|_| Pairing::network(spaces, hidden, rng)).collect();
        let online = targets.iter().cloned().map(Trained::new).collect();
        Self { pairing: Pairing::new(spaces), online, targets, loss: 0.0 }
    }

    /// The critics that one thread takes, for `inputs`.
    fn share(&self, inputs: &[f32]) -> usize {
        let is_large =
            self.targets[0].weights.len() * (inputs.len() / self.pairing.seen) >= LEAST_SHARED;
        if is_large { 1 } else { self.targets.len() }
    }

    /// Calls `work` on each critic, with its number.
    pub fn each<T: Send>(
        &self,
        inputs: &[f32],
        work: impl Fn(usize, &Network) -> T + Sync,
    ) -> Vec<T> {
        let critics = self.online.par_iter().with_min_len(self.share(inputs)).enumerate();
        critics.map(|(number, critic)| work(number, &critic.network)).collect()
    }

    pub fn least_target(&self, inputs: &[f32]) -> Vec<f32> {
        least(&self.each(inputs, |number, _| self.targets[number].forward(inputs)))
    }

    /// Takes a step on the squared error, and returns each value less its target, of the first critic.
    pub fn regress(
        &mut self,
        observations: &[f32],
        actions: &[f32],
        targets: &[f32],
        rate: f64,
    ) -> Vec<f32> {
        let (pairing, inputs) = (self.pairing, self.pairing.inputs(observations, actions));
        let share = self.share(&inputs);
        let step = |critic: &mut Trained| {
            let trace = critic.network.forward(&inputs);
            let values = pairing.values(&trace.output, actions);
            let errors: Vec<_> =
                values.iter().zip(targets).map(|(value, target)| value - target).collect();
            let slopes: Vec<_> =
                errors.iter().map(|error| 2.0 * error / errors.len() as f32).collect();
            critic.descend(
                &critic.network.gradient(&trace, &pairing.upstream(&slopes, actions)),
                rate,
            );
            errors
        };
        let errors = self
            .online
            .par_iter_mut()
            .with_min_len(share)
            .map(step)
            .collect::<Vec<_>>()
            .swap_remove(0);
        self.loss = dot(&errors, &errors) / errors.len() as f64;
        errors
    }

    pub fn move_targets(&mut self, share: f64) {
        for (target, critic) in self.targets.iter_mut().zip(&self.online) {
            target.approach(&critic.network, share);
        }
    }
}
