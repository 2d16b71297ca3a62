//! DDPG and TD3, with or without the indirect term in the actor's gradient.

use serde::{Deserialize, Serialize};
use tokensift_bilevel::flat::{add_scaled, dot, norm};
use tokensift_datasets::generator;

use super::indirect::{self, OnBatch};
use super::{Indirect, Settings};
use crate::critics::Critics;
use crate::env::Spaces;
use crate::network::{Network, Trainable};
use crate::numbers::{Rng, normals, plus};
use crate::off_policy::Actor;
use crate::replay::Batch;

/// TD3's target policy smoothing: the noise's standard deviation, and where it is clipped.
const SMOOTHING: (f64, f32) = (0.2, 0.5);

#[derive(Serialize, Deserialize)]
pub(super) struct Agent {
    /// Its action is the tanh of its output.
    pub actor: Trainable,
    target: Network,
    pub critics: Critics,
    noise: f64,
    updates: u64,
}

fn squashed(output: &[f32]) -> Vec<f32> {
    output.iter().map(|x| x.tanh()).collect()
}

fn add_noise(actions: &mut [f32], deviation: f64, bound: f32, rng: &mut Rng) {
    let noise = normals::<f32>(actions.len(), deviation, rng);
    for (action, noise) in actions.iter_mut().zip(noise) {
        *action = (*action + noise.clamp(-bound, bound)).clamp(-1.0, 1.0);
    }
}

impl Agent {
    pub fn new(spaces: &Spaces, settings: &Settings) -> Self {
        let rng = &mut generator(settings.common.seed, "actor-critic", &[]);
        let hidden = &settings.common.hidden;
        let target = Network::relu(spaces.observations, hidden, spaces.action_len(), rng);
        let count = if settings.method.ends_with("td3") { 2 } else { 1 };
        let critics = Critics::new(spaces, hidden, count, rng);
        let (actor, noise) = (Trainable::new(target.clone()), settings.noise);
        Self { actor, target, critics, noise, updates: 0 }
    }

    fn is_td3(&self) -> bool {
        self.critics.online.len() == 2
    }

    fn td_targets(&self, batch: &Batch, settings: &Settings, rng: &mut Rng) -> Vec<f32> {
        let mut next = squashed(&self.target.output(&batch.next));
        if self.is_td3() {
            add_noise(&mut next, SMOOTHING.0, SMOOTHING.1, rng);
        }
        let values = self.critics.min_target(&self.critics.layout.inputs(&batch.next, &next));
        batch.targets(&values, settings.common.discount)
    }

    /// Returns the first critic's TD errors.
    pub fn update_critics(
        &mut self,
        batch: &Batch,
        settings: &Settings,
        rng: &mut Rng,
    ) -> Vec<f32> {
        let targets = self.td_targets(batch, settings, rng);
        let rate = settings.common.critic_lr;
        self.critics.regress(&batch.observations, &batch.actions, &targets, rate)
    }

    pub fn update(&mut self, batch: &Batch, settings: &Settings, rng: &mut Rng) {
        let common = &settings.common;
        let errors = self.update_critics(batch, settings, rng);
        self.updates += 1;
        if !self.is_td3() || self.updates.is_multiple_of(2) {
            let form = Indirect::of(&settings.method);
            let gradient = self.actor_gradient(&batch.observations, &errors, form, settings);
            self.actor.descend(&gradient, -common.lr);
            self.target.soft_update(&self.actor.network, common.target_rate);
            self.critics.update_targets(common.target_rate);
        }
    }

    /// The norm of the indirect term over that of the direct one, and the cosine between them.
    pub fn compare_terms(&self, batch: &Batch, settings: &Settings, rng: &mut Rng) -> [f64; 2] {
        let inputs = self.critics.layout.inputs(&batch.observations, &batch.actions);
        let values = self.critics.online[0].network.output(&inputs);
        let errors = plus(&values, -1.0, &self.td_targets(batch, settings, rng));
        let [direct, whole] = [Indirect::None, Indirect::of(&settings.method)]
            .map(|form| self.actor_gradient(&batch.observations, &errors, form, settings));
        let indirect = plus(&direct, -1.0, &whole);
        // Both vanish for a saturated actor.
        let over = |value: f64, size: f64| value / size.max(f64::MIN_POSITIVE);
        let cosine = over(dot(&direct, &indirect), norm(&direct) * norm(&indirect));
        [over(norm(&indirect), norm(&direct)).min(f64::MAX), cosine]
    }

    /// ∂J/∂θ minus the indirect term. The critic's TD `errors` at the replayed actions stand in for
    /// those at the actor's own, which are unknown.
    pub fn actor_gradient(
        &self,
        observations: &[f32],
        errors: &[f32],
        form: Indirect,
        settings: &Settings,
    ) -> Vec<f32> {
        let (layout, critic) = (self.critics.layout, &self.critics.online[0].network);
        let actor_trace = self.actor.network.forward(observations);
        let actions = squashed(&actor_trace.output);
        let q_trace = critic.forward(&layout.inputs(observations, &actions));
        let mut grads =
            critic.input_gradient(&q_trace, &vec![1.0 / errors.len() as f32; errors.len()]);
        if form != Indirect::None {
            let errors = (form == Indirect::Full).then_some(errors);
            let indirect =
                indirect::term(&OnBatch { critic, trace: &q_trace, errors }, &settings.solve);
            add_scaled(&mut grads, -1.0, &indirect);
        }
        let mut grads = layout.of_actions(&grads);
        grads.iter_mut().zip(actions).for_each(|(slope, action)| *slope *= 1.0 - action * action);
        self.actor.network.gradient(&actor_trace, &grads)
    }
}

impl Actor for Agent {
    fn act(&self, observation: &[f32], rng: Option<&mut Rng>) -> Vec<f32> {
        let mut action = squashed(&self.actor.network.output(observation));
        rng.into_iter().for_each(|rng| add_noise(&mut action, self.noise, f32::INFINITY, rng));
        action
    }
}
