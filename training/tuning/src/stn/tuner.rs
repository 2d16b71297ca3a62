//! Algorithm 1, or a baseline's runs one after the other.

use std::path::Path;

use serde_json::{Map, Value as Json, json};
use tokensift_bilevel::Params;
use tokensift_datasets::{Metrics, generator};
use tokensift_kernels::Value;
use tokensift_lm::{Error, Learner, Result};

use super::hyper::Hyper;
use super::layers::{Layers, folded, responsive};
use super::network::ForwardPass;
use super::trial::Trial;
use super::{Figures, Hyperparameter, Network, Search, StnSettings, search};

const BEST: &str = "best.safetensors";
const VALIDATION_LOSS: &str = "validation_loss";

/// Finds hyperparameters for a [`Network`]. Whatever the method, the result is the weights that had
/// the lowest loss in any evaluation on the validation set.
pub struct Tuner {
    network: Box<dyn Network>,
    space: Vec<Hyperparameter>,
    settings: StnSettings,
    method: Method,
    pub(super) trial: Trial,
    /// As a plain network.
    best: Params,
    metrics: Metrics,
}

enum Method {
    Stn(Box<Hyper>),
    /// The values of each run.
    Points(Vec<Vec<f64>>),
}

/// What a [`Tuner`] has found.
#[non_exhaustive]
pub struct Tuned {
    /// The best weights, as a plain network.
    pub weights: Params,
    /// The step of their run, from 1, after which they were taken.
    pub step: u64,
    /// The hyperparameters then, by name.
    pub values: Map<String, Json>,
    /// The hyperparameters of each step of that run, or with `cut_schedule` of each up to that one.
    pub schedule: Metrics,
    /// The metrics of the weights on the validation set.
    pub validation: Figures,
    /// The same on the test set, which is evaluated only this once.
    pub test: Option<Figures>,
}

impl Tuner {
    /// `space` is that of `network`, perhaps with other initial values. At least one must be tuned.
    pub fn new(
        network: Box<dyn Network>,
        space: Vec<Hyperparameter>,
        settings: StnSettings,
    ) -> Result<Self> {
        let (plain, seed) = (network.initial(settings.seed)?, settings.seed);
        let (weights, method) = if settings.search == Search::Stn {
            let count = space.iter().filter(|one| one.is_tuned).count();
            (
                responsive(&plain, count, settings.all_layers, seed)?,
                Method::Stn(Hyper::new(&space, &settings)?.into()),
            )
        } else {
            let runs = settings.runs(&network.size());
            (plain.clone(), Method::Points(search::points(settings.search, &space, runs, seed)))
        };
        let (trial, metrics) = (Trial::new(weights, &settings), Metrics::default());
        Ok(Self { network, space, settings, method, trial, best: plain, metrics })
    }

    /// The steps of all its runs.
    pub fn steps(&self) -> u64 {
        self.settings.runs(&self.network.size()) * self.settings.steps
    }

    /// Training step `index`, and then any validation steps that are due. Returns the training loss.
    fn alternate(&mut self, index: u64) -> Result<f64> {
        let Self { network, settings, trial, method, .. } = self;
        let (examples, seed) = (network.size().examples, settings.seed);
        let hyper = match method {
            Method::Stn(hyper) => hyper,
            Method::Points(points) => {
                let (run, number) = ((index / settings.steps) as usize, index % settings.steps);
                if number == 0 {
                    *trial = Trial::new(network.initial(seed)?, settings);
                }
                let values = vec![points[run].clone(); examples];
                return trial.train(network.as_mut(), number, values, None, settings);
            }
        };
        let draw = hyper.draw(examples, &mut generator(seed, "training perturbation", &[index]))?;
        let values = hyper.values_of(&draw)?;
        let loss = trial.train(network.as_mut(), index, values, Some(&draw.input), settings)?;

        let since = (index + 1).saturating_sub(settings.warmup_steps);
        if since > 0 && since.is_multiple_of(settings.train_steps) {
            let first = (since / settings.train_steps - 1) * settings.valid_steps;
            for number in first..first + settings.valid_steps {
                let draw = hyper
                    .draw(examples, &mut generator(seed, "validation perturbation", &[number]))?;
                let input = Value::variable(draw.input.to_device(&trial.device())?);
                // The weights are constants, so the loss is a function of λ alone.
                let layers =
                    Layers { weights: trial.weights.constants(), lambda: Some(input.clone()) };
                let carried = &mut trial.carried;
                let loss =
                    network.loss(ForwardPass { layers, values: None, number, seed, carried })?;
                let norm = hyper.descend(&loss, &input, &draw, settings)?;
                Error::check_finite(norm, "the hypergradient", index + 1, "--lr")?;
            }
        }
        Ok(loss)
    }

    /// The lowest validation loss so far, and the step at which it was first seen.
    fn lowest(&self) -> Option<(f64, f64)> {
        self.metrics.curve(VALIDATION_LOSS).into_iter().min_by(|a, b| a.1.total_cmp(&b.1))
    }

    fn evaluate(&mut self) -> Result<()> {
        let weights = match &self.method {
            Method::Stn(hyper) => {
                folded(&self.trial.weights, &hyper.input()?.to_device(&self.trial.device())?)?
            }
            Method::Points(_) => self.trial.weights.clone(),
        };
        let Figures { loss, accuracy } = self.network.validate(&weights)?;
        Error::check_finite(loss, "the validation loss", self.metrics.steps(), "--lr")?;
        if self.lowest().is_none_or(|(_, lowest)| loss < lowest) {
            self.best = weights;
        }
        self.metrics.amend(VALIDATION_LOSS, loss);
        accuracy
            .into_iter()
            .for_each(|accuracy| self.metrics.amend("validation_accuracy", accuracy));
        Ok(())
    }

    /// The result, once all steps are taken.
    pub fn finish(&self) -> Result<Tuned> {
        let steps = self.settings.steps as usize;
        let best = self.lowest().map_or(0, |(step, _)| step as usize - 1);
        let column = |one: &Hyperparameter| {
            self.metrics.column(one.name).skip(best / steps * steps).take(steps).collect()
        };
        let columns: Vec<Vec<f64>> = self.space.iter().map(column).collect();
        let at = |step: usize| {
            let named = self.space.iter().zip(&columns);
            named.map(move |(one, values)| (one.name.to_owned(), json!(values.get(step))))
        };
        let mut schedule = Metrics::default();
        let length = if self.settings.cut_schedule { best % steps + 1 } else { steps };
        for step in 0..length {
            let number = ("step".into(), json!(step + 1));
            schedule.push(&Map::from_iter([number].into_iter().chain(at(step))));
        }
        Ok(Tuned {
            validation: self.network.validate(&self.best)?,
            test: self.network.test(&self.best)?,
            weights: self.best.clone(),
            step: (best % steps) as u64 + 1,
            values: at(best % steps).collect(),
            schedule,
        })
    }
}

impl Learner for Tuner {
    fn step(&mut self) -> Result<(f64, usize)> {
        let (index, StnSettings { steps, eval_every, .. }) = (self.metrics.steps(), &self.settings);
        let (run, number) = (index / steps, index % steps + 1);
        let is_due = number.is_multiple_of(*eval_every) || number == *steps;
        let (values, scales) = match &self.method {
            Method::Stn(hyper) => (hyper.values()?, hyper.scales()?),
            Method::Points(points) => (points[run as usize].clone(), Vec::new()),
        };
        let loss = self.alternate(index)?;
        self.metrics.push(&json!({"step": index + 1, "run": run + 1, "loss": loss}));
        self.space.iter().zip(values).for_each(|(one, value)| self.metrics.amend(one.name, value));
        scales
            .into_iter()
            .for_each(|(name, scale)| self.metrics.amend(&format!("scale_of_{name}"), scale));
        if is_due {
            self.evaluate()?;
        }
        Ok((loss, self.network.size().tokens))
    }

    fn metrics(&self) -> &Metrics {
        &self.metrics
    }

    fn save(&mut self, folder: &Path) -> Result<()> {
        if let Method::Stn(hyper) = &self.method {
            hyper.save(folder)?;
        }
        self.best.save(&folder.join(BEST))?;
        self.metrics.save(folder)?;
        self.trial.save(folder)
    }

    fn restore(&mut self, folder: &Path) -> Result<()> {
        if let Method::Stn(hyper) = &mut self.method {
            hyper.restore(folder)?;
        }
        self.best = Params::load(&folder.join(BEST), &self.trial.device())?;
        self.metrics = Metrics::restore(folder)?;
        self.trial.restore(folder)
    }
}
