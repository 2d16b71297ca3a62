//! Soft actor-critic with a learned temperature, for continuous and for discrete actions.

use serde::{Deserialize, Serialize};
use tokensift_bilevel::flat::{Adam, dot};
use tokensift_datasets::generator;

use crate::critics::{Critics, minimum};
use crate::env::Spaces;
use crate::network::{Network, Trainable};
use crate::numbers::{
    Rng, converted, draw, expected, log_softmax, mean, normals, plus, policy_gradient, softmax,
};
use crate::off_policy::{Actor, Settings};
use crate::replay::Batch;

const LOG_DEVIATIONS: std::ops::RangeInclusive<f32> = -10.0..=2.0;
/// Keeps the logarithm of tanh's derivative finite.
const FLOOR: f32 = 1e-6;

#[derive(Serialize, Deserialize)]
pub(super) struct Sac {
    /// Outputs logits; or the means and then the log standard deviations of a tanh-squashed Gaussian.
    pub actor: Trainable,
    pub critics: Critics,
    pub log_temperature: [f64; 1],
    adam: Adam<f64>,
}

/// Continuous actions that were drawn from the actor's output.
#[derive(Default)]
struct Sampled {
    actions: Vec<f32>,
    /// How far each lay from its mean, before the tanh.
    offsets: Vec<f32>,
    log_densities: Vec<f32>,
}

impl Sampled {
    fn new(output: &[f32], width: usize, rng: &mut Rng) -> Self {
        let noise = normals::<f32>(output.len() / 2, 1.0, rng);
        let mut drawn = Self::default();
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
        let rng = &mut generator(settings.seed, "sac", &[]);
        let outputs = spaces.choices().unwrap_or(2 * spaces.action_len());
        let actor = Network::relu(spaces.observations, &settings.hidden, outputs, rng);
        let critics = Critics::new(spaces, &settings.hidden, 2, rng);
        let actor = Trainable::new(actor);
        Self { actor, critics, log_temperature: [0.0], adam: Adam::default() }
    }

    pub fn temperature(&self) -> f64 {
        self.log_temperature[0].exp()
    }

    /// An action for each of the `observations`.
    pub fn sample(&self, observations: &[f32], rng: &mut Rng) -> Vec<f32> {
        let (output, layout) = (self.actor.network.output(observations), self.critics.layout);
        let Some(choices) = layout.choices else {
            return Sampled::new(&output, layout.action_len, rng).actions;
        };
        let policy = softmax(&converted(&output), choices, 1.0);
        policy.chunks(choices).map(|row| draw(row.iter().copied(), rng) as f32).collect()
    }

    fn soft_values(&self, observations: &[f32], rng: &mut Rng) -> Vec<f32> {
        let (output, layout) = (self.actor.network.output(observations), self.critics.layout);
        let Some(choices) = layout.choices else {
            let drawn = Sampled::new(&output, layout.action_len, rng);
            let values = self.critics.min_target(&layout.inputs(observations, &drawn.actions));
            return plus(&values, -self.temperature(), &drawn.log_densities);
        };
        let logits = converted(&output);
        let q = converted(&self.critics.min_target(observations));
        let values = plus(&q, -self.temperature(), &log_softmax(&logits, choices, 1.0));
        converted(&expected(&softmax(&logits, choices, 1.0), &values, choices))
    }

    /// The mean of τ log π − Q, its gradients in the actor's `output`, and the entropy.
    pub fn actor_loss(
        &self,
        observations: &[f32],
        output: &[f32],
        rng: &mut Rng,
    ) -> (f64, Vec<f32>, f64) {
        let (layout, temperature) = (self.critics.layout, self.temperature());
        let samples = (observations.len() / layout.observation_len) as f64;
        if let Some(choices) = layout.choices {
            let values =
                minimum(&self.critics.each(observations, |_, critic| critic.forward(observations)));
            let logs = log_softmax(&converted(output), choices, 1.0);
            let policy = softmax(&converted(output), choices, 1.0);
            let cost = |(log, value)| (temperature * log - f64::from(value)) / samples;
            let costs: Vec<_> = logs.iter().copied().zip(values).map(cost).collect();
            let grads = policy_gradient(&policy, &policy, &costs, choices);
            return (dot(&policy, &costs), converted(&grads), -dot(&policy, &logs) / samples);
        }
        let (width, drawn) = (layout.action_len, Sampled::new(output, layout.action_len, rng));
        let inputs = layout.inputs(observations, &drawn.actions);
        let traces = self.critics.each(&inputs, |_, critic| critic.forward(&inputs));
        let gains = self.critics.each(&inputs, |number, critic| {
            let pairs = traces[0].output.iter().zip(&traces[1].output);
            let is_least: Vec<_> = pairs
                .map(|(first, second)| f32::from(usize::from(second < first) == number))
                .collect();
            layout.of_actions(&critic.input_gradient(&traces[number], &is_least))
        });
        let gains = plus(&gains[0], 1.0, &gains[1]);
        let (mut grads, tau) = (vec![0.0; output.len()], temperature as f32);
        for (index, (action, gain)) in drawn.actions.iter().zip(gains).enumerate() {
            let squash = 1.0 - action * action;
            let place = index / width * 2 * width + index % width;
            let slope = (2.0 * tau * action / (squash + FLOOR) - gain) * squash;
            grads[place] = slope / samples as f32;
            if LOG_DEVIATIONS.contains(&output[place + width]) {
                grads[place + width] = (slope * drawn.offsets[index] - tau) / samples as f32;
            }
        }
        let entropy = -mean(&drawn.log_densities);
        (-temperature * entropy - mean(&minimum(&traces)), grads, entropy)
    }

    pub fn update(&mut self, batch: &Batch, settings: &Settings, rng: &mut Rng) {
        let targets = batch.targets(&self.soft_values(&batch.next, rng), settings.discount);
        self.critics.regress(&batch.observations, &batch.actions, &targets, settings.critic_lr);
        self.critics.update_targets(settings.target_rate);

        let trace = self.actor.network.forward(&batch.observations);
        let (_, grads, entropy) = self.actor_loss(&batch.observations, &trace.output, rng);
        self.actor.backpropagate(&trace, &grads, settings.lr);

        let layout = self.critics.layout;
        let wanted = layout
            .choices
            .map_or(-(layout.action_len as f64), |choices| 0.5 * (choices as f64).ln());
        self.adam.descend(&mut self.log_temperature, &[entropy - wanted], settings.critic_lr);
    }
}

impl Actor for Sac {
    fn act(&self, observation: &[f32], rng: Option<&mut Rng>) -> Vec<f32> {
        if let Some(rng) = rng {
            return self.sample(observation, rng);
        }
        let (output, layout) = (self.actor.network.output(observation), self.critics.layout);
        if layout.choices.is_none() {
            return output[..layout.action_len].iter().map(|mean| mean.tanh()).collect();
        }
        let best = (0..output.len()).max_by(|&a, &b| output[a].total_cmp(&output[b]));
        vec![best.unwrap_or(0) as f32]
    }
}
