//! Algorithm 5: SAC on a reward that is learned from preferences, or as a baseline on the true one.

use std::path::Path;

use rand::seq::IndexedRandom;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokensift_bilevel::Result;
use tokensift_datasets::generator;

use super::pairs::Pair;
use super::reward::hypergradient;
use super::sac::Sac;
use crate::critics::QLayout;
use crate::env::{Env, Spaces};
use crate::experiment::{Experiment, Files};
use crate::network::Trainable;
use crate::numbers::Rng;
use crate::off_policy::{self, Algorithm, Experience, Learned, OffPolicy};
use crate::replay::Batch;
use crate::run::{Method, NamedTensor, extrapolate};

/// The first fit of the reward has this share of all pairs, as in the paper.
const FIRST_SHARE: f64 = 0.2;
/// And it takes this many times the usual steps.
const FIRST_STEPS: u64 = 5;

#[derive(Default, Deserialize)]
#[serde(default)]
struct Settings {
    pairs: usize,
    segment: usize,
    reward_every: u64,
    reward_steps: u64,
    reward_batch_size: usize,
    reward_lr: f64,
    indirect_weight: f64,
    /// The share of the run's steps before that term starts.
    indirect_delay: f64,
    /// SAC sees the learned reward within ± this, unless it is 0.
    reward_clip: f32,
    save_preferences: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct RewardModel {
    /// `None` for plain SAC.
    model: Option<Trainable>,
    /// The pairs that the true reward labelled.
    labelled: Vec<Pair>,
    /// Of the latest batch.
    loss: Option<f64>,
}

pub(super) struct Practical {
    common: off_policy::Settings,
    settings: Settings,
    spaces: Spaces,
    /// The user's pairs. If there are any, the true reward plays no part in learning.
    given: Vec<Pair>,
}

pub(super) fn start(experiment: &Experiment, files: &Files) -> Result<Box<dyn Method>> {
    let common: off_policy::Settings = experiment.read()?;
    let env = Env::open(experiment.env(), files, common.horizon)?;
    let eval_env = Env::open(experiment.env(), files, common.horizon)?;
    let spaces = env.spaces.clone();
    let rng = &mut generator(common.seed, "reward", &[]);
    let model = || Trainable::new(QLayout::network(&spaces, &common.hidden, rng));
    let model = (experiment.method() != "sac").then(model);
    let reward = RewardModel { model, labelled: Vec::new(), loss: None };
    let state = (Sac::new(&spaces, &common), Experience::new(&env, &common), reward);
    let given = Pair::read_all(&files.preferences, &spaces)?;
    let algorithm =
        Practical { common: common.clone(), settings: experiment.read()?, spaces, given };
    Ok(Box::new(OffPolicy { algorithm, settings: common, env, eval_env, state }))
}

impl Practical {
    /// The fits of the reward after the first.
    fn later_fits(&self) -> u64 {
        (self.common.steps - self.common.warmup_steps - 1) / self.settings.reward_every
    }

    /// Labels pairs from the `latest` steps until there are `due`, and takes `steps` on the reward.
    fn fit(&self, state: &mut Learned<Self>, due: usize, latest: usize, steps: u64, rng: &mut Rng) {
        let (agent, Experience { replay, steps: done, .. }, reward) = state;
        let Settings { segment, reward_batch_size, indirect_delay, .. } = self.settings;
        let is_early = (*done as f64) < indirect_delay * self.common.steps as f64;
        let indirect_weight = if is_early { 0.0 } else { self.settings.indirect_weight };
        let Some(model) = &mut reward.model else { return };
        while self.given.is_empty() && reward.labelled.len() < due {
            reward.labelled.push(Pair::labelled(replay, &self.spaces, segment, latest, rng));
        }
        let all = if self.given.is_empty() { &reward.labelled } else { &self.given };
        for _ in 0..steps {
            let pairs: Vec<_> = all.choose_multiple(rng, reward_batch_size).collect();
            let (loss, gradient) =
                hypergradient(&model.network, &pairs, agent, indirect_weight, rng);
            model.descend(&gradient, self.settings.reward_lr);
            reward.loss = Some(loss);
        }
    }
}

impl Algorithm for Practical {
    type Agent = Sac;
    type Reward = RewardModel;
    const LABEL: &str = "sac step";

    /// Lines 3 to 6, if they are due. The latest steps of SAC serve as the rollouts.
    fn learn_reward(&self, state: &mut Learned<Self>) {
        let Settings { pairs, reward_every, reward_steps, .. } = self.settings;
        let Some(since) = state.1.steps.checked_sub(self.common.warmup_steps) else { return };
        if state.2.model.is_none() || !since.is_multiple_of(reward_every) {
            return;
        }
        let progress = match self.later_fits() {
            0 => 1.0,
            fits => (since / reward_every) as f64 / fits as f64,
        };
        let due = (pairs as f64 * (FIRST_SHARE + (1.0 - FIRST_SHARE) * progress)).round().max(1.0);
        let (latest, steps) = match since {
            0 => (self.common.warmup_steps, reward_steps * FIRST_STEPS),
            _ => (reward_every, reward_steps),
        };
        let rng = &mut generator(self.common.seed, "reward step", &[state.1.steps + 1]);
        self.fit(state, due as usize, latest as usize, steps, rng);
    }

    fn reward_seconds(&self, state: &mut Learned<Self>) -> Result<f64> {
        if state.2.model.is_none() || self.common.steps <= self.common.warmup_steps {
            return Ok(0.0);
        }
        let due = self.settings.pairs.min(self.settings.reward_batch_size).max(1);
        let rng = &mut generator(self.common.seed, "reward step", &[]);
        extrapolate((FIRST_STEPS + self.later_fits()) * self.settings.reward_steps, 0.1, |_| {
            self.fit(state, due, usize::MAX, 1, rng);
            Ok(())
        })
    }

    fn update(&self, (agent, _, reward): &mut Learned<Self>, mut batch: Batch, rng: &mut Rng) {
        if let Some(model) = &reward.model {
            let layout = agent.critics.layout;
            let output = model.network.output(&layout.inputs(&batch.observations, &batch.actions));
            batch.rewards = layout.values(&output, &batch.actions);
            let clip = self.settings.reward_clip;
            if clip > 0.0 {
                batch.rewards.iter_mut().for_each(|reward| *reward = reward.clamp(-clip, clip));
            }
        }
        agent.update(&batch, &self.common, rng);
    }

    fn log(&self, (agent, _, reward): &Learned<Self>, record: &mut Value) {
        record["critic_loss"] = agent.critics.loss.into();
        record["temperature"] = agent.temperature().into();
        reward.loss.iter().for_each(|&loss| record["preference_loss"] = loss.into());
    }

    fn policy((agent, _, reward): &mut Learned<Self>) -> Vec<NamedTensor<'_>> {
        let reward = reward.model.iter_mut().flat_map(|model| model.network.tensors("reward"));
        agent.actor.network.tensors("actor").into_iter().chain(reward).collect()
    }

    fn write(&self, (.., reward): &Learned<Self>, folder: &Path) -> Result<()> {
        let pairs = if self.settings.save_preferences { &reward.labelled[..] } else { &[] };
        Pair::write_all(pairs, &self.spaces, &folder.join("preferences.parquet"))
    }
}
