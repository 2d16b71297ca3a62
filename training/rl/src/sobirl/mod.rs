//! Soft bilevel reinforcement learning: a reward is learned through the policy that is optimal for it.

mod objective;
mod pairs;
mod practical;
mod reward;
mod sac;
mod tabular;
#[cfg(test)]
mod tests;

use serde_json::{Value, json};
use tokensift_bilevel::Result;

use self::objective::{Shaping, Synthetic};
use self::tabular::Descent;
use crate::experiment::{Experiment, Files};
use crate::off_policy::{self, is_atari};
use crate::run::Method;
use crate::tabular::Problem;

pub(crate) fn methods(env: &str) -> &'static [&'static str] {
    match env {
        "synthetic" => &["model", "exact"],
        "frozen-lake" | "four-rooms" | Experiment::FILE => {
            &["exact", "model", "stochastic", "practical", "drlhf", "sac"]
        }
        _ => &["practical", "drlhf", "sac"],
    }
}

pub(crate) fn defaults(method: &str, env: &str) -> Vec<Value> {
    let tabular = match env {
        "synthetic" => json!({"steps": 2000, "lr": 0.008, "discount": 0.5, "temperature": 1.0}),
        _ => {
            json!({"steps": 500, "lr": 1.0, "discount": 0.95, "temperature": 0.1, "penalty": 0.001})
        }
    };
    let agent = [off_policy::defaults(env), json!({"batch_size": 64})];
    let preferences = json!({
        "pairs": 600, "segment": 25, "reward_every": 1000, "reward_lr": 1e-3, "save_preferences": false,
        "reward_clip": 0.0,
        "reward_steps": if is_atari(env) { 10 } else { 50 },
        "reward_batch_size": if is_atari(env) { 8 } else { 32 },
    });
    match method {
        "exact" => vec![tabular],
        "model" => vec![tabular, json!({"lower_steps": 10, "tracking_lr": 0.5})],
        "stochastic" => {
            vec![
                tabular,
                json!({"lr": 0.03, "batch_size": 64, "rollouts": 4, "horizon": 100, "momentum": 0.5}),
            ]
        }
        "sac" => agent.into(),
        "drlhf" => [&agent[..], &[preferences]].concat(),
        _ => [&agent[..], &[preferences, json!({"indirect_weight": 0.01, "indirect_delay": 0.1})]]
            .concat(),
    }
}

pub(crate) fn start(experiment: &Experiment, files: &Files) -> Result<Box<dyn Method>> {
    if ["practical", "drlhf", "sac"].contains(&experiment.method()) {
        return practical::start(experiment, files);
    }
    let settings: tabular::Settings = experiment.read()?;
    if experiment.env() == "synthetic" {
        return Ok(Box::new(Descent::new(Synthetic::new(settings.seed), settings)));
    }
    let problem = Problem::open(experiment.env(), files)?.single_agent()?;
    Ok(Box::new(Descent::new(Shaping::new(problem, &settings), settings)))
}
