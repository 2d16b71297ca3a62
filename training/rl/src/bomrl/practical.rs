//! Algorithm 2, on tasks that differ in their goal.

use serde_json::{Value, json};
use tokensift_bilevel::Result;
use tokensift_bilevel::flat::{self, add_scaled, conjugate_gradient, dot, norm};
use tokensift_datasets::generator;

use super::Settings;
use super::gaussian::divergence;
use super::lower::Lower;
use super::rollouts::{Goal, Rollouts};
use crate::env::Env;
use crate::network::Network;
use crate::numbers::{Rng, converted, mean};
use crate::run::{Method, NamedTensor, State, extrapolate};

const TEST_TASKS: usize = 4;
/// An estimate of the time scales up from a task with so many rollouts.
const TRIAL_ROLLOUTS: usize = 4;
/// The line search gives up at this share of the full step.
const SHORTEST_STEP: f64 = 0.03;

pub(super) struct Practical {
    settings: Settings,
    env: Env,
    meta: Network,
}

/// One adaptation of the meta-policy to a task.
pub(super) struct Trial {
    pub goal: Goal,
    pub before: Rollouts,
    pub adapted: Network,
    pub after: Rollouts,
}

impl Trial {
    /// The surrogate gain over its adapted policy, if the adaptation started from `moved` instead.
    fn gain(&self, meta: &Network, moved: &Network, settings: &Settings) -> f64 {
        // MAML differentiates its step with the rollouts held fixed.
        let reweighted = (!settings.is_maml()).then(|| self.before.reweighted(meta, moved));
        let lower = Lower::new(moved, reweighted.as_ref().unwrap_or(&self.before), settings);
        self.after.scale * self.after.gain(&self.adapted, &lower.adapt())
    }
}

/// The mean returns before and after adapting.
fn returns(trials: &[Trial]) -> [f64; 2] {
    let mut sums = [0.0; 2];
    for Trial { before, after, .. } in trials {
        add_scaled(&mut sums, 1.0 / trials.len() as f64, &[before.mean_return, after.mean_return]);
    }
    sums
}

impl Practical {
    pub fn new(env: &str, settings: Settings) -> Result<Self> {
        let env = Env::open_continuous(env, settings.horizon)?;
        let rng = &mut generator(settings.seed, "meta-policy", &[]);
        let outputs = 2 * env.spaces.action_len();
        let meta = Network::tanh(env.spaces.observations, &settings.hidden, outputs, 0.1, rng);
        Ok(Self { settings, env, meta })
    }

    /// Lines 2 to 5, with `episodes` rollouts of each adapted policy.
    pub fn try_tasks(
        &mut self,
        tasks: usize,
        episodes: usize,
        rng: &mut Rng,
    ) -> Result<Vec<Trial>> {
        let meta = self.meta.clone();
        let trial = |number| {
            let goal = Goal::draw(number, tasks, &self.settings, rng);
            self.try_task(&meta, goal, episodes, rng)
        };
        (0..tasks).map(trial).collect()
    }

    fn try_task(
        &mut self,
        policy: &Network,
        goal: Goal,
        episodes: usize,
        rng: &mut Rng,
    ) -> Result<Trial> {
        let Self { settings, env, .. } = self;
        let before = Rollouts::new(env, policy, goal, settings.rollouts, settings.discount, rng)?;
        let adapted = Lower::new(policy, &before, settings).adapt();
        let after = Rollouts::new(env, &adapted, goal, episodes, settings.discount, rng)?;
        Ok(Trial { goal, before, adapted, after })
    }

    /// Line 6. Tasks count in the units of their returns, so that the noise of one that is solved
    /// does not drown one that is not.
    pub fn hypergradient(&self, trials: &[Trial]) -> Vec<f32> {
        let mut sum = vec![0.0; self.meta.weights.len()];
        for Trial { before, adapted, after, .. } in trials {
            let lower = Lower::new(&self.meta, before, &self.settings);
            let gradient = lower.pull_back(adapted, &after.gradient(adapted));
            let unit = if self.settings.follows_paper() { 1.0 } else { after.scale };
            add_scaled(&mut sum, unit / trials.len() as f64, &gradient);
        }
        sum
    }

    /// Line 7, a TRPO step: the natural gradient, with a backtracking line search until the KL
    /// divergence is within its bound and the adapted policies improve. Returns that divergence, or 0
    /// if it takes no step.
    pub fn trust_region_step(&mut self, trials: &[Trial], gradient: &[f32]) -> f64 {
        let Self { meta, settings, env } = &*self;
        let width = env.spaces.action_len();
        let observed = trials.iter().flat_map(|trial| &trial.before.observations);
        let observations: Vec<_> = observed.copied().collect();
        let trace = meta.forward(&observations);
        let old = converted(&trace.output);
        let fisher = |direction: &[f32]| {
            let moved = converted(&meta.tangent(&trace, direction).output);
            let grads = |new: &[f64]| std::mem::take(&mut divergence(&old, new, width).1[1]);
            meta.gradient(&trace, &converted(&flat::slopes(grads, &old, &moved)))
        };
        let direction = conjugate_gradient(fisher, gradient, settings.damping, settings.cg_steps);
        let mut step = (2.0 * settings.max_kl / dot(&direction, gradient)).sqrt();
        let shortest = step * SHORTEST_STEP;
        while step > shortest {
            let mut moved = meta.clone();
            add_scaled(&mut moved.weights, step, &direction);
            let kl = divergence(&old, &converted(&moved.output(&observations)), width).0;
            let gains = trials.iter().map(|trial| trial.gain(meta, &moved, settings));
            let is_near = kl <= settings.max_kl;
            if is_near && (settings.follows_paper() || mean(&Vec::from_iter(gains)) > 0.0) {
                self.meta = moved;
                return kl;
            }
            // A check of the gain costs an adaptation to each task, so there are few of them.
            step *= if is_near { 0.3 } else { 0.8 };
        }
        0.0
    }
}

impl Method for Practical {
    fn iterate(&mut self, number: u64) -> Result<Value> {
        let rng = &mut generator(self.settings.seed, "meta step", &[number]);
        let trials = self.try_tasks(self.settings.batch_size, self.settings.rollouts, rng)?;
        let gradient = self.hypergradient(&trials);
        let kl = self.trust_region_step(&trials, &gradient);
        let [before, after] = returns(&trials);
        Ok(
            json!({"step": number - 1, "return": after, "return_before": before, "hypergradient_norm": norm(&gradient), "kl": kl}),
        )
    }

    fn state(&mut self) -> &mut dyn State {
        &mut self.meta
    }

    fn policy(&mut self) -> Vec<NamedTensor<'_>> {
        self.meta.tensors("actor")
    }

    fn evaluate(&mut self, seed: u64) -> Result<Value> {
        let episodes = self.settings.episodes;
        let rng = &mut generator(seed, "test tasks", &[]);
        let mut trials = self.try_tasks(TEST_TASKS, episodes, rng)?;
        let [before, after] = returns(&trials);
        let mut metrics = json!({"return": after, "return_before": before, "episodes": episodes});
        for count in 2..=self.settings.adaptations {
            for trial in &mut trials {
                *trial = self.try_task(&trial.adapted, trial.goal, episodes, rng)?;
            }
            metrics[format!("return_{count}")] = returns(&trials)[1].into();
        }
        Ok(metrics)
    }

    fn estimate_seconds(&mut self, iterations: u64) -> Result<f64> {
        let tests = TEST_TASKS * self.settings.adaptations;
        let tasks = iterations * self.settings.batch_size as u64 + tests as u64;
        let rollouts = self.settings.rollouts;
        self.settings.batch_size = 1;
        self.settings.rollouts = rollouts.min(TRIAL_ROLLOUTS);
        let seconds = extrapolate(tasks, 0.5, |number| self.iterate(number))?;
        Ok(seconds * rollouts as f64 / self.settings.rollouts as f64)
    }
}
