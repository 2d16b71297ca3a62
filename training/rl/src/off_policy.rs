//! The loop of an off-policy agent: act, store the transition, learn from a replayed batch, and
//! evaluate periodically.

use std::path::Path;

use rand::Rng as _;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokensift_bilevel::Result;
use tokensift_datasets::generator;

use crate::env::Env;
use crate::experiment::GYMNASIUM;
use crate::numbers::{Rng, deviation, mean};
use crate::replay::{Batch, Replay};
use crate::run::{Method, NamedTensor, State, extrapolate};

/// Environment steps between two chances of a checkpoint.
const CHUNK_STEPS: usize = 50;
/// The longest episode that an estimate of the time plays.
const TRIAL_HORIZON: usize = 1000;

#[derive(Clone, Deserialize)]
pub(crate) struct Settings {
    pub seed: u64,
    pub steps: u64,
    pub warmup_steps: u64,
    pub update_every: u64,
    pub eval_every: u64,
    pub episodes: u64,
    pub horizon: usize,
    pub batch_size: usize,
    pub replay_size: usize,
    pub hidden: Vec<usize>,
    pub lr: f64,
    pub critic_lr: f64,
    pub discount: f64,
    pub target_rate: f64,
}

pub(crate) fn is_atari(env: &str) -> bool {
    env.starts_with("gym:ALE/")
}

pub(crate) fn defaults(env: &str) -> Value {
    let (is_gym, is_atari) = (env.starts_with(GYMNASIUM), is_atari(env));
    json!({
        "steps": if is_gym { 100_000 } else { 20_000 }, "warmup_steps": 1000,
        "update_every": if is_atari { 4 } else { 1 },
        "eval_every": if is_gym { 5000 } else { 1000 }, "episodes": 10,
        "horizon": if is_gym { 27_000 } else { 200 },
        "batch_size": 100, "replay_size": if is_atari { 20_000 } else { 1_000_000 },
        "hidden": if is_atari { vec![64] } else { vec![64, 64] },
        "lr": 1e-3, "critic_lr": 1e-3, "discount": 0.99, "target_rate": 0.005,
    })
}

pub(crate) trait Actor: Serialize + DeserializeOwned {
    /// With a generator it explores. Without, it acts greedily.
    fn act(&self, observation: &[f32], rng: Option<&mut Rng>) -> Vec<f32>;
}

/// What a method adds to the loop.
pub(crate) trait Algorithm {
    type Agent: Actor;
    /// Its learned reward, or `()`.
    type Reward: Serialize + DeserializeOwned;
    /// The label of each step's random generator.
    const LABEL: &str;

    /// Comes before every environment step.
    fn learn_reward(&self, _state: &mut Learned<Self>) {}

    /// The time that [`Algorithm::learn_reward`] takes in the whole run.
    fn reward_seconds(&self, _state: &mut Learned<Self>) -> Result<f64> {
        Ok(0.0)
    }

    fn update(&self, state: &mut Learned<Self>, batch: Batch, rng: &mut Rng);

    /// Adds its losses to an iteration's `record`.
    fn log(&self, state: &Learned<Self>, record: &mut Value);

    fn policy(state: &mut Learned<Self>) -> Vec<NamedTensor<'_>>;

    fn write(&self, _state: &Learned<Self>, _folder: &Path) -> Result<()> {
        Ok(())
    }
}

pub(crate) type Learned<A> = (<A as Algorithm>::Agent, Experience, <A as Algorithm>::Reward);

#[derive(Serialize, Deserialize)]
pub(crate) struct Experience {
    pub replay: Replay,
    pub steps: u64,
    /// The state of an environment cannot be saved, but its seed and actions bring it back.
    episode: Option<Episode>,
}

#[derive(Serialize, Deserialize)]
struct Episode {
    seed: u64,
    actions: Vec<f32>,
    observation: Vec<f32>,
}

impl Experience {
    pub fn new(env: &Env, settings: &Settings) -> Self {
        Self { replay: Replay::new(&env.spaces, settings.replay_size), steps: 0, episode: None }
    }

    /// Takes one step, and returns a batch if it is time to learn.
    pub fn step(
        &mut self,
        env: &mut Env,
        actor: &impl Actor,
        settings: &Settings,
        rng: &mut Rng,
    ) -> Result<Option<Batch>> {
        let mut episode = match self.episode.take() {
            Some(episode) => episode,
            None => {
                let seed = rng.random();
                Episode { seed, actions: Vec::new(), observation: env.reset(seed)? }
            }
        };
        self.steps += 1;
        let is_warm = self.steps > settings.warmup_steps;
        let action = match env.spaces.choices() {
            _ if is_warm => actor.act(&episode.observation, Some(rng)),
            Some(choices) => vec![rng.random_range(0..choices) as f32],
            None => (0..env.spaces.action_len()).map(|_| rng.random_range(-1.0..1.0)).collect(),
        };
        let transition = env.step(&action)?;
        self.replay.push(&episode.observation, &action, &transition);
        if !transition.is_last() {
            episode.actions.extend(action);
            self.episode = Some(Episode { observation: transition.observation, ..episode });
        }
        let learns = is_warm && self.steps.is_multiple_of(settings.update_every);
        Ok(learns.then(|| self.replay.sample(settings.batch_size, rng)))
    }

    /// Plays the unfinished episode again. If it goes another way, a new one starts.
    fn resume(&mut self, env: &mut Env) -> Result<()> {
        let Some(episode) = self.episode.take() else { return Ok(()) };
        let mut observation = env.reset(episode.seed)?;
        for action in episode.actions.chunks(env.spaces.action_len()) {
            match env.step(action)? {
                transition if transition.is_last() => return Ok(()),
                transition => observation = transition.observation,
            }
        }
        self.episode = Some(episode).filter(|episode| episode.observation == observation);
        Ok(())
    }
}

pub(crate) struct OffPolicy<A: Algorithm> {
    pub algorithm: A,
    pub settings: Settings,
    pub env: Env,
    /// A second instance, so that an evaluation does not disturb the training episode.
    pub eval_env: Env,
    pub state: Learned<A>,
}

impl<A: Algorithm> OffPolicy<A> {
    fn step(&mut self) -> Result<()> {
        let (agent, experience, _) = &mut self.state;
        let rng = &mut generator(self.settings.seed, A::LABEL, &[experience.steps + 1]);
        if let Some(batch) = experience.step(&mut self.env, agent, &self.settings, rng)? {
            self.algorithm.update(&mut self.state, batch, rng);
        }
        Ok(())
    }

    /// The return of one greedy episode.
    fn play(&mut self, seed: u64) -> Result<f64> {
        let mut observation = self.eval_env.reset(seed)?;
        let mut sum = 0.0;
        loop {
            let transition = self.eval_env.step(&self.state.0.act(&observation, None))?;
            sum += transition.reward;
            if transition.is_last() {
                return Ok(sum);
            }
            observation = transition.observation;
        }
    }

    fn returns(&mut self, mut rng: Rng) -> Result<Vec<f64>> {
        (0..self.settings.episodes).map(|_| self.play(rng.random())).collect()
    }
}

impl<A: Algorithm> Method for OffPolicy<A> {
    fn prepare(&mut self, number: u64) -> Result<bool> {
        let end = (number * self.settings.eval_every).min(self.settings.steps);
        for _ in (self.state.1.steps..end).take(CHUNK_STEPS) {
            self.algorithm.learn_reward(&mut self.state);
            self.step()?;
        }
        Ok(self.state.1.steps >= end)
    }

    /// Every periodic evaluation plays the same episodes, which are not the test's.
    fn iterate(&mut self, _: u64) -> Result<Value> {
        let returns = self.returns(generator(self.settings.seed, "look", &[]))?;
        let mut record = json!({"step": self.state.1.steps, "return": mean(&returns)});
        self.algorithm.log(&self.state, &mut record);
        Ok(record)
    }

    fn state(&mut self) -> &mut dyn State {
        &mut self.state
    }

    fn resume(&mut self) -> Result<()> {
        self.state.1.resume(&mut self.env)
    }

    fn policy(&mut self) -> Vec<NamedTensor<'_>> {
        A::policy(&mut self.state)
    }

    fn evaluate(&mut self, seed: u64) -> Result<Value> {
        let returns = self.returns(generator(seed, "test episodes", &[]))?;
        let episodes = self.settings.episodes;
        Ok(
            json!({"return": mean(&returns), "return_deviation": deviation(&returns), "episodes": episodes}),
        )
    }

    fn write(&self, folder: &Path) -> Result<()> {
        self.algorithm.write(&self.state, folder)
    }

    fn estimate_seconds(&mut self, iterations: u64) -> Result<f64> {
        let Settings { steps, warmup_steps, episodes, horizon, .. } = self.settings;
        let warmup = extrapolate(steps.min(warmup_steps), 0.05, |_| self.step())?;
        self.state.1.steps = warmup_steps;
        let learning = extrapolate(steps.saturating_sub(warmup_steps), 0.35, |_| self.step())?;
        self.eval_env.horizon = horizon.min(TRIAL_HORIZON);
        let evaluation = extrapolate((iterations + 1) * episodes, 0.05, |seed| self.play(seed))?;
        Ok(warmup + learning + evaluation + self.algorithm.reward_seconds(&mut self.state)?)
    }

    fn replay_bytes(&self) -> u64 {
        self.state.1.replay.bytes_after(self.settings.steps)
    }
}
