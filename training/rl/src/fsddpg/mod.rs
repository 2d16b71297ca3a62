//! Fast Stackelberg DDPG: the actor's gradient includes the response of its critic.

mod agent;
mod indirect;
#[cfg(test)]
mod tests;
mod toy;

use serde::Deserialize;
use serde_json::{Value, json};
use tokensift_bilevel::Result;
use tokensift_datasets::generator;

use self::agent::Agent;
use crate::env::Env;
use crate::experiment::Experiment;
use crate::numbers::Rng;
use crate::off_policy::{self, Algorithm, Experience, Learned, OffPolicy};
use crate::replay::Batch;
use crate::run::{Method, NamedTensor};

/// The form of the indirect term, which the actor's gradient takes from the critic's loss.
#[derive(Clone, Copy, PartialEq)]
enum Indirect {
    None,
    /// The Gauss-Newton terms k₁ and k₂.
    Fast,
    /// Those, and the terms that are weighted by the critic's error.
    Full,
}

impl Indirect {
    fn of(method: &str) -> Self {
        match method {
            "fsddpg" | "fstd3" => Self::Fast,
            "sddpg" | "std3" => Self::Full,
            _ => Self::None,
        }
    }
}

pub(crate) fn methods(env: &str) -> &'static [&'static str] {
    match env.starts_with("toy-") {
        true => &["fsddpg", "sddpg", "ddpg"],
        false => &["fsddpg", "fstd3", "sddpg", "std3", "ddpg", "td3", "ddpg-ttsu"],
    }
}

pub(crate) fn defaults(method: &str, env: &str) -> Vec<Value> {
    let solve = match Indirect::of(method) {
        Indirect::None if method == "ddpg-ttsu" => json!({"critic_steps": 10}),
        Indirect::None => json!({}),
        Indirect::Fast => {
            json!({"solver": "blocks", "block_size": 1, "cg_steps": 5, "damping": 1.0})
        }
        Indirect::Full => json!({"cg_steps": 5, "damping": 1.0}),
    };
    if env.starts_with("toy-") {
        return vec![json!({"steps": 2000, "lr": 0.01, "critic_lr": 0.1}), solve];
    }
    vec![off_policy::defaults(env), json!({"noise": 0.1}), solve]
}

pub(crate) fn start(experiment: &Experiment) -> Result<Box<dyn Method>> {
    if experiment.env().starts_with("toy-") {
        return Ok(Box::new(toy::Toy::new(experiment)?));
    }
    let algorithm: Settings = experiment.read()?;
    let settings = algorithm.common.clone();
    let env = Env::open_continuous(experiment.env(), settings.horizon)?;
    let eval_env = Env::open_continuous(experiment.env(), settings.horizon)?;
    let state = (Agent::new(&env.spaces, &algorithm), Experience::new(&env, &settings), ());
    Ok(Box::new(OffPolicy { algorithm, settings, env, eval_env, state }))
}

#[derive(Deserialize)]
struct Settings {
    method: String,
    noise: f64,
    /// The critic's updates for each of the actor's, with two time scales.
    critic_steps: Option<u64>,
    #[serde(flatten)]
    common: off_policy::Settings,
    #[serde(flatten)]
    solve: indirect::SolveSettings,
}

/// Algorithm 1.
impl Algorithm for Settings {
    type Agent = Agent;
    type Reward = ();
    const LABEL: &str = "actor-critic step";

    fn update(&self, (agent, experience, _): &mut Learned<Self>, batch: Batch, rng: &mut Rng) {
        for _ in 1..self.critic_steps.unwrap_or(1) {
            agent.update_critics(&experience.replay.sample(self.common.batch_size, rng), self, rng);
        }
        agent.update(&batch, self, rng);
    }

    fn log(&self, (agent, experience, _): &Learned<Self>, record: &mut Value) {
        record["critic_loss"] = agent.critics.loss.into();
        if Indirect::of(&self.method) != Indirect::None {
            let rng = &mut generator(self.common.seed, "indirect term", &[experience.steps]);
            let batch = experience.replay.sample(self.common.batch_size, rng);
            let [ratio, cosine] = agent.compare_terms(&batch, self, rng);
            record["indirect_ratio"] = ratio.into();
            record["indirect_cosine"] = cosine.into();
        }
    }

    fn policy((agent, ..): &mut Learned<Self>) -> Vec<NamedTensor<'_>> {
        agent.actor.network.tensors("actor")
    }
}
