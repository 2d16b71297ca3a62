//! Soft actor-critic with a learned temperature, for continuous and for discrete actions.

use serde::{Deserialize, Serialize};
use tokensift_bilevel::flat::{Adam, add_scaled, dot};
use tokensift_datasets::generator;

use crate::critics::{Critics, least};
use crate::env::Spaces;
use crate::experience::{Actor, Settings};
use crate::network::{Activation, Network, Trained};
use crate::numbers::{
    Rng, advantages, converted, draw, expected, log_softmax, mean, normals, softmax, times,
};
use crate::replay::Batch;

const LOG_DEVIATIONS: std::ops::RangeInclusive<f32> = -10.0..=2.0;
/// Keeps the logarithm of tanh's slope finite.
const FLOOR: f32 = 1e-6;

#[derive(Serialize, Deserialize)]
pub(super) struct Sac {
    /// Gives logits; or means and then log deviations of a normal, whose tanh is the action.
    pub actor: Trained,
    pub critics: Critics,
    log_temperature: [f64; 1],
    adam: Adam<f64>,
}

/// Continuous actions that were drawn from the actor's output.
struct Drawn {
    actions: Vec<f32>,
    /// How far each lay from its mean, before the tanh.
    offsets: Vec<f32>,
    log_densities: Vec<f32>,
}

impl Drawn {
    fn new(output: &[f32], width: usize, rng: &mut Rng) -> Self {
        let noise = normals::<f32>(output.len() / 2, 1.0, rng);
        let mut drawn =
            Self { actions: Vec::new(), offsets: Vec::new(), log_densities: Vec::new() };
        for (row, noise) in output.chunks(2 * width).zip(noise.chunks(width)) {
            let mut log_density = -0.5 * std::f32::consts::TAU.ln() * width as f32;
            for (index, noise) in noise.iter().enumerate() {
                let log_deviation =
                    row[width + index].clamp(*LOG_DEVIATIONS.start(), *LOG_DEVIATIONS.end());
                let offset = noise * log_deviation.exp();
                let action = (row[index] + offset).tanh();
                log_density -=
                    0.5 * noise * noise + log_deviation + (1.0 - action * action + FLOOR).ln();
                drawn.actions.push(action);
                drawn.offsets.push(offset);
            }
            drawn.log_densities.push(log_density);
        }
        drawn
    }
}

impl Sac {
    pub fn new(spaces: &Spaces, settings: &Settings) -> Self {
        let (rng, outputs) = (
            &mut generator(settings.seed, "sac", &[]),
            spaces.choices().unwrap_or(2 * spaces.action_len()),
        );
        let actor = Network::new(
            spaces.observations,
            &settings.hidden,
            outputs,
            Activation::Relu(0.0),
            rng,
        );
        let critics = Critics::new(spaces, &settings.hidden, 2, rng);
        Self { actor: Trained::new(actor), critics, log_temperature: [0.0], adam: Adam::default() }
    }

    pub fn temperature(&self) -> f64 {
        self.log_temperature[0].exp()
    }

    /// An action for each of the `observations`.
    pub fn sample(&self, observations: &[f32], rng: &mut Rng) -> Vec<f32> {
        let (output, pairing) = (self.actor.network.output(observations), self.critics.pairing);
        let Some(choices) = pairing.choices else {
            return Drawn::new(&output, pairing.action_len, rng).actions;
        };
        softmax(&converted(&output), choices, 1.0)
            .chunks(choices)
            .map(|row| draw(row.iter().copied(), rng) as f32)
            .collect()
    }

    fn soft_values(&self, observations: &[f32], rng: &mut Rng) -> Vec<f32> {
        let (output, pairing) = (self.actor.network.output(observations), self.critics.pairing);
        let Some(choices) = pairing.choices else {
            let drawn = Drawn::new(&output, pairing.action_len, rng);
            let mut values =
                self.critics.least_target(&pairing.inputs(observations, &drawn.actions));
            add_scaled(&mut values, -self.temperature(), &drawn.log_densities);
            return values;
        };
        let (logits, mut values) =
            (converted(&output), converted(&self.critics.least_target(observations)));
        add_scaled(&mut values, -self.temperature(), &log_softmax(&logits, choices, 1.0));
        converted(&expected(&softmax(&logits, choices, 1.0), &values, choices))
    }

    /// The mean of τ log π − Q, its slopes in the actor's `output`, and the entropy.
    pub fn actor_loss(
        &self,
        observations: &[f32],
        output: &[f32],
        rng: &mut Rng,
    ) -> (f64, Vec<f32>, f64) {
        let (pairing, temperature) = (self.critics.pairing, self.temperature());
        let samples = (observations.len() / pairing.seen) as f64;
        if let Some(choices) = pairing.choices {
            let values =
                least(&self.critics.each(observations, |_, critic| critic.forward(observations)));
            let (logs, policy) = (
                log_softmax(&converted(output), choices, 1.0),
                softmax(&converted(output), choices, 1.0),
            );
            let costs: Vec<_> = logs
                .iter()
                .zip(values)
                .map(|(log, value)| (temperature * log - f64::from(value)) / samples)
                .collect();
            let slopes = times(&policy, &advantages(&policy, &costs, choices));
            return (dot(&policy, &costs), converted(&slopes), -dot(&policy, &logs) / samples);
        }
        let (width, drawn) = (pairing.action_len, Drawn::new(output, pairing.action_len, rng));
        let inputs = pairing.inputs(observations, &drawn.actions);
        let traces = self.critics.each(&inputs, |_, critic| critic.forward(&inputs));
        let mut gains = self.critics.each(&inputs, |number, critic| {
            let pairs = traces[0].output.iter().zip(&traces[1].output);
            let is_least: Vec<_> = pairs
                .map(|(first, second)| f32::from(usize::from(second < first) == number))
                .collect();
            pairing.of_actions(&critic.input_gradient(&traces[number], &is_least))
        });
        let other = gains.swap_remove(1);
        add_scaled(&mut gains[0], 1.0, &other);
        let (mut slopes, tau) = (vec![0.0; output.len()], temperature as f32);
        for (index, (action, gain)) in drawn.actions.iter().zip(&gains[0]).enumerate() {
            let (squash, place) =
                (1.0 - action * action, index / width * 2 * width + index % width);
            let slope = (2.0 * tau * action / (squash + FLOOR) - gain) * squash;
            slopes[place] = slope / samples as f32;
            if LOG_DEVIATIONS.contains(&output[place + width]) {
                slopes[place + width] = (slope * drawn.offsets[index] - tau) / samples as f32;
            }
        }
        let entropy = -mean(&drawn.log_densities);
        (-temperature * entropy - mean(&least(&traces)), slopes, entropy)
    }

    pub fn update(&mut self, batch: &Batch, settings: &Settings, rng: &mut Rng) {
        let targets = batch.targets(&self.soft_values(&batch.next, rng), settings.discount);
        self.critics.regress(&batch.observations, &batch.actions, &targets, settings.critic_lr);
        self.critics.move_targets(settings.target_rate);

        let trace = self.actor.network.forward(&batch.observations);
        let (_, slopes, entropy) = self.actor_loss(&batch.observations, &trace.output, rng);
        self.actor.descend(&self.actor.network.gradient(&trace, &slopes), settings.lr);

        let pairing = self.critics.pairing;
        let wanted = pairing
            .choices
            .map_or(-(pairing.action_len as f64), |choices| 0.5 * (choices as f64).ln());
        self.adam.descend(&mut self.log_temperature, &[entropy - wanted], settings.critic_lr);
    }
}

impl Actor for Sac {
    fn act(&self, observation: &[f32], rng: Option<&mut Rng>) -> Vec<f32> {
        if let Some(rng) = rng {
            return self.sample(observation, rng);
        }
        let (output, pairing) = (self.actor.network.output(observation), self.critics.pairing);
        match pairing.choices {
            Some(choices) => {
                vec![(0..choices).max_by(|&a, &b| output[a].total_cmp(&output[b])).unwrap_or(0)
                    as f32]
            }
            None => output[..pairing.action_len].iter().map(|mean| mean.tanh()).collect(),
        }
    }
}
