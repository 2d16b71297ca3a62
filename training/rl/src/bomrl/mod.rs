//! Bilevel meta-reinforcement learning: a policy from which one adaptation does well on a new task.

mod adaptation;
mod gaussian;
mod lower;
mod practical;
mod rollouts;
mod tabular;
#[cfg(test)]
mod tests;

use serde::Deserialize;
use serde_json::{Value, json};
use tokensift_bilevel::Result;

use crate::experiment::{Experiment, Files, GYMNASIUM};
use crate::run::Method;

pub(crate) const METHODS: &[&str] = &["bomrl", "maml"];
/// The highest goal velocity, but for the ant's.
const MAX_VELOCITY: f64 = 2.0;

/// What keeps an adapted policy near the meta-policy: the paper's d₁, d₂ and d₃.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Distance {
    /// KL(meta ‖ adapted).
    #[default]
    Kl,
    /// KL(adapted ‖ meta).
    ReverseKl,
    /// The squared distance of the parameters.
    Euclidean,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Settings {
    method: String,
    seed: u64,
    discount: f64,
    distance: Distance,
    lambda: f64,
    saturation: Option<f64>,
    /// The weight of half the squared distance of the weights, beside λ times the `distance`.
    proximal: f64,
    inner_lr: f64,
    /// The tasks of a step.
    batch_size: usize,
    rollouts: usize,
    horizon: usize,
    lr: f64,
    lakes: usize,
    slippery: bool,
    hypergradient: String,
    goal: String,
    max_velocity: Option<f64>,
    /// How often in a row an evaluation adapts.
    adaptations: usize,
    hidden: Vec<usize>,
    inner_steps: usize,
    cg_steps: usize,
    damping: f64,
    max_kl: f64,
    episodes: usize,
}

impl Settings {
    fn is_maml(&self) -> bool {
        self.method == "maml"
    }

    /// Whether it takes equation 8 as printed, in a step that checks only the KL divergence.
    fn follows_paper(&self) -> bool {
        self.hypergradient == "paper"
    }
}

fn is_practical(env: &str) -> bool {
    env == "point" || env.starts_with(GYMNASIUM)
}

pub(crate) fn defaults(method: &str, env: &str) -> Vec<Value> {
    if is_practical(env) {
        let common = json!({
            "steps": if env == "point" { 10 } else { 200 }, "goal": "direction", "batch_size": 2, "rollouts": 20, "horizon": 200, "discount": 0.9,
            "hidden": [64, 64], "cg_steps": 10, "damping": 0.1, "max_kl": if env == "point" { 0.01 } else { 0.05 }, "episodes": 20,
            "max_velocity": MAX_VELOCITY, "adaptations": 1,
        });
        let is_ant = env.starts_with("gym:Ant-");
        let ant = if is_ant { json!({"rollouts": 40, "max_velocity": 3.0}) } else { json!({}) };
        let own = json!({
            "distance": "kl", "lambda": 0.05, "inner_lr": 1e-3, "inner_steps": 50,
            "hypergradient": "full", "proximal": 0.3, "saturation": 10.0,
        });
        return vec![common, ant, if method == "maml" { json!({"inner_lr": 0.1}) } else { own }];
    }
    let common = json!({"steps": 1000, "lr": 0.1, "batch_size": 5, "rollouts": 0, "horizon": 40, "discount": 0.8});
    let own = json!({"distance": "reverse-kl", "lambda": 0.03});
    let lakes =
        if env == Experiment::FILE { json!({}) } else { json!({"lakes": 20, "slippery": false}) };
    vec![common, lakes, if method == "maml" { json!({"inner_lr": 1000.0}) } else { own }]
}

pub(crate) fn start(experiment: &Experiment, files: &Files) -> Result<Box<dyn Method>> {
    let (env, settings) = (experiment.env(), experiment.read()?);
    Ok(match is_practical(env) {
        true => Box::new(practical::Practical::new(env, settings)?),
        false => Box::new(tabular::Tabular::new(env, files, settings)?),
    })
}
