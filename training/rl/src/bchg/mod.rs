//! The Boltzmann covariance hypergradient: a leader steers a follower that only plays its best response.
//!
//! A Markov game is taken as a configurable MDP whose state, the *context*, is the game's state with
//! the leader's action. The leader's policy is then part of the transitions, and Algorithms 5 and 7
//! are Algorithms 4 and 6.

mod critic;
mod discrete;
mod estimate;
mod linear;
mod plant;
#[cfg(test)]
mod tests;

use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokensift_bilevel::Result;
use tokensift_bilevel::flat::{Adam, add_scaled, norm, scaled};
use tokensift_datasets::generator;

use self::discrete::Discrete;
use self::plant::Plant;
use crate::experiment::{Experiment, Files};
use crate::numbers::Rng;
use crate::run::{Method, NamedTensor, State};
use crate::tabular::Problem;

pub(crate) const METHODS: &[&str] = &["bchg", "hpgd", "naive"];

pub(crate) fn defaults(_: &str, env: &str) -> Vec<Value> {
    let common = json!({
        "steps": 1000, "lr": 0.1, "optimizer": "adam", "batch_size": 1000, "horizon": 100,
        "discount": 0.99, "follower_discount": 0.99, "temperature": 0.05,
    });
    let tabular = json!({"critic_lr": 0.5, "exact": false});
    let penalties = json!({"budget": 0.2, "cost": 5.0});
    let rooms = json!({"steps": 3000, "batch_size": 100, "temperature": 0.005});
    let thermal = json!({
        "steps": 400, "lr": 0.3, "optimizer": "sgd", "independent": false, "batch_size": 10_000,
        "discount": 0.9, "follower_discount": 0.9, "temperature": 0.1, "score_clip": null,
    });
    let game = json!({"lr": 0.01, "batch_size": 450, "horizon": 150, "revision": 1});
    let lqr = json!({
        "steps": 600, "lr": 0.03, "independent": false, "batch_size": 400,
        "follower_discount": 0.95, "temperature": 0.1, "critic_lr": 0.003,
    });
    match env {
        "four-rooms" => vec![common, tabular, penalties, rooms],
        "toy-game" => vec![common, tabular, game],
        "thermal" => vec![common, thermal],
        "lqr-game" => vec![common, lqr],
        _ => vec![common, tabular, penalties],
    }
}

pub(crate) fn start(experiment: &Experiment, files: &Files) -> Result<Box<dyn Method>> {
    let settings: Settings = experiment.read()?;
    Ok(match experiment.env() {
        "thermal" => Box::new(Leader::new(Plant::thermal(), settings)),
        "lqr-game" => Box::new(Leader::new(Plant::game(), settings)),
        name => Box::new(Leader::new(Discrete::new(Problem::open(name, files)?)?, settings)),
    })
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Settings {
    method: String,
    seed: u64,
    lr: f64,
    optimizer: String,
    batch_size: usize,
    horizon: usize,
    /// The leader's.
    discount: f64,
    follower_discount: f64,
    /// The follower's β.
    temperature: f64,
    critic_lr: f64,
    exact: bool,
    independent: bool,
    /// If given, each V ∇log p is sampled, and the norm of the leader's ∇log p is clipped to this.
    score_clip: Option<f64>,
    budget: f64,
    cost: f64,
}

/// A leader's problem, with a follower whose best response is known.
trait Game {
    /// The leader's critic, and whatever else is carried from step to step.
    type Memory: Serialize + DeserializeOwned;

    fn start(&self, rng: &mut Rng) -> (Vec<f64>, Self::Memory);

    /// The leader's exact `return`, and any other metrics.
    fn metrics(&self, theta: &[f64], memory: Option<&Self::Memory>, settings: &Settings) -> Value;

    /// Lines 3 to 16 of Algorithm 1.
    fn hypergradient(
        &self,
        theta: &[f64],
        memory: &mut Self::Memory,
        settings: &Settings,
        rng: &mut Rng,
    ) -> Vec<f64>;

    fn write(&self, _theta: &[f64], _settings: &Settings, _folder: &Path) -> Result<()> {
        Ok(())
    }
}

struct Leader<G: Game> {
    game: G,
    settings: Settings,
    state: (Vec<f64>, G::Memory, Adam<f64>),
}

impl<G: Game> Leader<G> {
    fn new(game: G, settings: Settings) -> Self {
        let (theta, memory) = game.start(&mut generator(settings.seed, "leader", &[]));
        Self { game, settings, state: (theta, memory, Adam::default()) }
    }
}

impl<G: Game> Method for Leader<G> {
    /// Its record is of the θ that it starts from.
    fn iterate(&mut self, number: u64) -> Result<Value> {
        let ((theta, memory, adam), settings) = (&mut self.state, &self.settings);
        let rng = &mut generator(settings.seed, "leader step", &[number]);
        let gradient = self.game.hypergradient(theta, memory, settings, rng);
        let length = norm(&gradient);
        let mut record = self.game.metrics(theta, Some(memory), settings);
        (record["step"], record["hypergradient_norm"]) = ((number - 1).into(), length.into());
        let clipped = scaled(length.max(1.0).recip(), &gradient);
        match settings.optimizer.as_str() {
            "adam" => adam.descend(theta, &clipped, -settings.lr),
            _ => add_scaled(theta, settings.lr, &clipped),
        }
        Ok(record)
    }

    fn state(&mut self) -> &mut dyn State {
        &mut self.state
    }

    fn policy(&mut self) -> Vec<NamedTensor<'_>> {
        vec![NamedTensor::vector("theta", &mut self.state.0)]
    }

    fn evaluate(&mut self, _: u64) -> Result<Value> {
        Ok(self.game.metrics(&self.state.0, None, &self.settings))
    }

    fn write(&self, folder: &Path) -> Result<()> {
        self.game.write(&self.state.0, &self.settings, folder)
    }
}
