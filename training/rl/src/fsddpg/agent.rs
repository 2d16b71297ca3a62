//! DDPG and TD3, with or without the indirect term in the actor's gradient.

use serde::{Deserialize, Serialize};
use tokensift_bilevel::flat::add_scaled;
use tokensift_datasets::generator;

use super::indirect::input_slopes;
use super::{Foresight, Settings};
use crate::critics::Critics;
use crate::env::Spaces;
use crate::experience::Actor;
use crate::network::{Activation, Network, Trained};
use crate::numbers::{Rng, normals};
use crate::replay::Batch;

/// TD3's noise on the target's action, and its bound.
const SMOOTHING: (f64, f32) = (0.2, 0.5);

#[derive(Serialize, Deserialize)]
pub(super) struct Agent {
    /// Its action is the tanh of its output.
    pub actor: Trained,
    target: Network,
    pub critics: Critics,
    noise: f64,
    updates: u64,
}

fn squashed(output: &[f32]) -> Vec<f32> {
    output.iter().map(|x| x.tanh()).collect()
}

fn disturb(actions: &mut [f32], deviation: f64, bound: f32, rng: &mut Rng) {
    let noise = normals::<f32>(actions.len(), deviation, rng);
    for (action, noise) in actions.iter_mut().zip(noise) {
        *action = (*action + noise.clamp(-bound, bound)).clamp(-1.0, 1.0);
    }
}

impl Agent {
    pub fn new(spaces: &Spaces, settings: &Settings) -> Self {
        let (rng, hidden) =
            (&mut generator(settings.common.seed, "actor-critic", &[]), &settings.common.hidden);
        let target = Network::new(
            spaces.observations,
            hidden,
            spaces.action_len(),
            Activation::Relu(0.0),
            rng,
        );
        let critics =
            Critics::new(spaces, hidden, if settings.method.ends_with("td3") { 2 } else { 1 }, rng);
        let (actor, noise) = (Trained::new(target.clone()), settings.noise);
        Self { actor, target, critics, noise, updates: 0 }
    }

    pub fn update(&mut self, batch: &Batch, settings: &Settings, rng: &mut Rng) {
        let (common, is_twin) = (&settings.common, self.critics.online.len() == 2);
        let mut next = squashed(&self.target.output(&batch.next));
        if is_twin {
            disturb(&mut next, SMOOTHING.0, SMOOTHING.1, rng);
        }
        let values = self.critics.least_target(&self.critics.pairing.inputs(&batch.next, &next));
        let targets = batch.targets(&values, common.discount);
        let errors =
            self.critics.regress(&batch.observations, &batch.actions, &targets, common.critic_lr);
        self.updates += 1;
        if !is_twin || self.updates.is_multiple_of(2) {
            self.actor
                .descend(&self.actor_gradient(&batch.observations, &errors, settings), -common.lr);
            self.target.approach(&self.actor.network, common.target_rate);
            self.critics.move_targets(common.target_rate);
        }
    }

    /// ∂J/∂θ less the indirect term. The critic's `errors` at the replayed actions stand in for those
    /// at the actor's own, which nobody knows.
    pub fn actor_gradient(
        &self,
        observations: &[f32],
        errors: &[f32],
        settings: &Settings,
    ) -> Vec<f32> {
        let (pairing, critic) = (self.critics.pairing, &self.critics.online[0].network);
        let acting = self.actor.network.forward(observations);
        let actions = squashed(&acting.output);
        let judging = critic.forward(&pairing.inputs(observations, &actions));
        let mut slopes =
            critic.input_gradient(&judging, &vec![1.0 / errors.len() as f32; errors.len()]);
        let foresight = Foresight::of(&settings.method);
        if foresight != Foresight::None {
            let errors = (foresight == Foresight::Full).then_some(errors);
            add_scaled(
                &mut slopes,
                -1.0,
                &input_slopes(critic, &judging, errors, &settings.solving),
            );
        }
        let mut slopes = pairing.of_actions(&slopes);
        slopes.iter_mut().zip(actions).for_each(|(slope, action)| *slope *= 1.0 - action * action);
        self.actor.network.gradient(&acting, &slopes)
    }
}

impl Actor for Agent {
    fn act(&self, observation: &[f32], rng: Option<&mut Rng>) -> Vec<f32> {
        let mut action = squashed(&self.actor.network.output(observation));
        rng.into_iter().for_each(|rng| disturb(&mut action, self.noise, f32::INFINITY, rng));
        action
    }
}
