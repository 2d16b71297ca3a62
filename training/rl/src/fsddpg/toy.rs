//! The two examples of section 6.1, in which the actor θ and the critic w are one number each.
//!
//! The reward is −θ², and the critic's estimate of it wθ² or wθ. That reward is known, so its slope
//! is part of that of the critic's error.

use serde::Deserialize;
use serde_json::{Value, json};
use tokensift_bilevel::Result;
use tokensift_bilevel::flat::scaled;

use super::Indirect;
use super::indirect::{self, Follower, SolveSettings};
use crate::experiment::Experiment;
use crate::run::{Method, NamedTensor, State};

#[derive(Deserialize)]
struct Settings {
    lr: f64,
    critic_lr: f64,
    #[serde(flatten)]
    solve: SolveSettings,
}

/// The critic Q = w · `feature` at one θ. Slopes are in θ.
struct Linear {
    feature: f64,
    feature_slope: f64,
    /// 0 leaves out the second derivative of Q.
    error: f64,
    error_slope: f64,
}

impl Follower for Linear {
    type Number = f64;

    fn objective_gradient(&self) -> Vec<f64> {
        vec![self.feature]
    }

    fn diagonal(&self) -> Vec<f64> {
        self.curvature(&[1.0])
    }

    fn factor(&self) -> Vec<f64> {
        vec![self.feature]
    }

    fn curvature(&self, direction: &[f64]) -> Vec<f64> {
        scaled(self.feature * self.feature, direction)
    }

    fn mixed(&self, direction: &[f64]) -> Vec<f64> {
        scaled(self.error_slope * self.feature + self.error * self.feature_slope, direction)
    }
}

pub(super) struct Toy {
    settings: Settings,
    form: Indirect,
    is_first: bool,
    /// θ and w.
    point: [f64; 2],
}

impl Toy {
    pub fn new(experiment: &Experiment) -> Result<Self> {
        let is_first = experiment.env() == "toy-1";
        let (settings, form) = (experiment.read()?, Indirect::of(experiment.method()));
        Ok(Self { settings, form, is_first, point: [if is_first { 1.0 } else { 2.0 }; 2] })
    }
}

impl Method for Toy {
    fn iterate(&mut self, number: u64) -> Result<Value> {
        let [theta, w] = self.point;
        let feature = if self.is_first { theta * theta } else { theta };
        let feature_slope = if self.is_first { 2.0 * theta } else { 1.0 };
        let direct = w * feature_slope;
        let error = w * feature + theta * theta;
        let Settings { lr, critic_lr, ref solve } = self.settings;
        let term = |error| {
            let critic =
                Linear { feature, feature_slope, error, error_slope: direct + 2.0 * theta };
            indirect::term(&critic, solve)[0]
        };
        let indirect = match self.form {
            Indirect::None => 0.0,
            Indirect::Fast => term(0.0),
            Indirect::Full => term(error),
        };
        self.point = [theta + lr * (direct - indirect), w - critic_lr * 2.0 * error * feature];
        let mut record = self.evaluate(0)?;
        record["step"] = number.into();
        Ok(record)
    }

    fn state(&mut self) -> &mut dyn State {
        &mut self.point
    }

    fn policy(&mut self) -> Vec<NamedTensor<'_>> {
        vec![NamedTensor::vector("point", &mut self.point)]
    }

    fn evaluate(&mut self, _: u64) -> Result<Value> {
        let [theta, w] = self.point;
        let distance = theta.powi(2) + (w + f64::from(self.is_first)).powi(2);
        Ok(json!({"return": -theta * theta, "actor": theta, "critic": w, "distance": distance}))
    }
}
