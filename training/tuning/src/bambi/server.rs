//! The holder of the labels, which adds up the parties' outputs and hands back gradients.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use tokensift_datasets::{Error as FileError, Features, InFile, Metrics};
use tokensift_lm::{Error, Learner, Result};

use super::labels::Labels;
use super::sets::Sets;
use super::{BambiSettings, Files, Loss, Message, NoiseKey, Transport};

const RATES: &str = "--lower-lr or --upper-lr";

/// The connections to all parties, the server's own first.
pub struct Federation(Vec<Box<dyn Transport>>);

impl Federation {
    /// A [`Party`](super::Party) must be serving at the other end of each of `transports`.
    pub fn new(transports: Vec<Box<dyn Transport>>) -> Self {
        Self(transports)
    }

    fn broadcast(&mut self, message: Message) {
        self.0.iter_mut().for_each(|party| party.send(message.clone()));
    }

    /// What `read` finds in each party's next message. It returns a message that it did not expect.
    fn gather<T>(&mut self, read: impl Fn(Message) -> Result<T, Message>) -> Result<Vec<T>> {
        self.0.iter_mut().map(|party| read(party.receive()?).map_err(Message::unexpected)).collect()
    }

    fn command(&mut self, message: Message) -> Result<()> {
        self.broadcast(message);
        self.gather(|answer| if answer == Message::Done { Ok(()) } else { Err(answer) }).map(drop)
    }

    /// The sum of the parties' outputs, in their order, so that it does not depend on who is quickest.
    fn outputs(&mut self, count: usize) -> Result<Vec<f32>> {
        let mut sums = vec![0.0; count];
        for outputs in self.gather(|message| match message {
            Message::Outputs(outputs) if outputs.len() == count => Ok(outputs),
            other => Err(other),
        })? {
            sums.iter_mut().zip(outputs).for_each(|(sum, output)| *sum += output);
        }
        Ok(sums)
    }

    /// For each party, the path and the hash of each of its files.
    pub fn fingerprints(&mut self) -> Result<Vec<Vec<(PathBuf, String)>>> {
        self.broadcast(Message::Identify);
        self.gather(|message| match message {
            Message::Fingerprints(files) => Ok(files),
            other => Err(other),
        })
    }

    /// Tells every party to stop.
    pub fn dismiss(mut self) {
        self.broadcast(Message::Stop);
    }
}

/// Fails unless a party's file `path` has the `ids` that the labels' file `own_path` has.
fn check_ids(ids: &[String], path: &Path, own: &[String], own_path: &Path) -> Result<()> {
    if ids == own {
        return Ok(());
    }
    let lacking = |these: &[String], there: &[String]| {
        let there: HashSet<_> = there.iter().collect();
        let lacking: Vec<_> = these.iter().filter(|id| !there.contains(id)).collect();
        let example = lacking.first().map_or(String::new(), |id| format!(" (such as {id:?})"));
        format!("{}{example}", lacking.len())
    };
    let (other, missing, extra) = (own_path.display(), lacking(own, ids), lacking(ids, own));
    let cause = format!(
        "its ids do not line up with the {} of {other}: it lacks {missing}, and has {extra} more",
        own.len()
    );
    Err(FileError::new(path, cause).help("give every party the same samples").into())
}

/// The label holder's side of Algorithm 1, which coordinates a [`Federation`].
pub struct Server<'a> {
    parties: &'a mut Federation,
    settings: BambiSettings,
    sets: Sets,
    labels: Labels,
    /// Of each party.
    columns: Vec<usize>,
    metrics: Metrics,
}

impl<'a> Server<'a> {
    /// Has each party read its `files`, and reads the labels from the first. If the settings have an ε,
    /// and the files are valid, `key` is asked for the secret seed of the noise.
    pub fn start(
        parties: &'a mut Federation,
        files: &[Files],
        settings: BambiSettings,
        key: impl FnOnce() -> Result<NoiseKey>,
    ) -> Result<Self> {
        parties.broadcast(Message::Load);
        let own = files[0].read(0, Features::None, &settings)?;
        let replies = parties.gather(|message| {
            if let Message::Ids(ids, columns) = message { Ok((ids, columns)) } else { Err(message) }
        })?;
        let own_paths = files[0].paths();
        for ((ids, _), theirs) in replies.iter().zip(files) {
            let expected = own.ids.iter().zip(&own_paths);
            for ((ids, path), (own, own_path)) in ids.iter().zip(theirs.paths()).zip(expected) {
                check_ids(ids, &path, own, own_path)?;
            }
        }
        let path = &files[0].training;
        let sets = Sets::new(&own.ids, &settings)
            .ok_or("has too few samples for a lower, an upper and a test set")
            .in_file(path)?;
        let labels = Labels::new(&own, &own_paths, &settings, key)?;
        parties.broadcast(Message::Start(labels.classes.len()));
        let columns = replies.into_iter().map(|(_, columns)| columns).collect();
        let metrics = Metrics::default();
        Ok(Self { parties, settings, sets, labels, columns, metrics })
    }

    /// Turns the summed `outputs` on `samples` into predictions. Returns their mean loss and accuracy.
    fn predict(&self, outputs: &mut [f32], samples: &[usize], step: u64) -> Result<[f64; 2]> {
        let mut sums = [0.0; 2];
        for (line, &sample) in outputs.chunks_mut(self.labels.classes.len()).zip(samples) {
            // Every party sees an abort, so it must not depend on the loss, which depends on the label.
            let squares: f32 = line.iter().map(|output| output * output).sum();
            Error::check_finite(squares.into(), "the model's output", step, RATES)?;
            let label = self.labels.measured(sample);
            let (best, top) =
                line.iter().copied().enumerate().fold((0, f32::NEG_INFINITY), |best, own| {
                    if own.1 > best.1 { own } else { best }
                });
            let gap: f32 = line.iter().zip(label).map(|(output, e)| e * (top - output)).sum();
            let loss = match self.settings.loss {
                Loss::Squared => (squares + 1.0) / 2.0 - top + gap,
                Loss::CrossEntropy => {
                    line.iter_mut().for_each(|logit| *logit = (*logit - top).exp());
                    let total: f32 = line.iter().sum();
                    line.iter_mut().for_each(|raised| *raised /= total);
                    gap + total.ln()
                }
            };
            sums = [sums[0] + f64::from(loss), sums[1] + f64::from(label[best])];
        }
        Ok(sums.map(|sum| sum / samples.len() as f64))
    }

    /// Answers the parties' outputs of `runs` models on `samples`. Returns the first's loss and accuracy.
    fn answer(&mut self, samples: &[usize], runs: usize) -> Result<[f64; 2]> {
        let classes = self.labels.classes.len();
        let step = self.metrics.steps() + 1;
        let mut outputs = self.parties.outputs(runs * samples.len() * classes)?;
        let runs = outputs.chunks_mut(samples.len() * classes);
        let figures =
            runs.map(|run| self.predict(run, samples, step)).collect::<Result<Vec<_>>>()?;
        for (line, &sample) in outputs.chunks_mut(classes).zip(samples.iter().cycle()) {
            self.labels.targets.subtract_from(line, sample);
        }
        self.parties.broadcast(Message::Gradients(outputs));
        Ok(figures[0])
    }

    /// Has each party write its model into `folder`, and returns the counts of the result.
    pub fn finish(self, folder: &Path) -> Result<Value> {
        self.parties.broadcast(Message::Evaluate);
        let classes = &self.labels.classes;
        let mut figures = Vec::new();
        for set in [&self.sets.upper, &self.sets.test] {
            let mut outputs = self.parties.outputs(set.len() * classes.len())?;
            figures.push(self.predict(&mut outputs, set, self.metrics.steps())?);
        }
        self.parties.command(Message::Finish(folder.into()))?;
        let path = folder.join("classes.json");
        std::fs::write(&path, format!("{:#}\n", json!(classes))).in_file(&path)?;
        self.metrics.write(folder)?;
        let mut counts = json!({
            "parties": self.columns.len(), "steps": self.metrics.steps(),
            "lower_samples": self.sets.lower.len(), "upper_samples": self.sets.upper.len(), "test_samples": self.sets.test.len(),
            "upper_loss": figures[0][0], "upper_accuracy": figures[0][1], "test_loss": figures[1][0], "test_accuracy": figures[1][1],
            "flops": self.columns.iter().map(|&columns| self.settings.flops(columns, classes.len())).sum::<f64>(),
        });
        self.settings.epsilon.iter().for_each(|&epsilon| counts["epsilon_spent"] = epsilon.into());
        Ok(counts)
    }
}

impl Learner for Server<'_> {
    fn step(&mut self) -> Result<(f64, usize)> {
        let (step, directions) = (self.metrics.steps(), self.settings.directions);
        self.parties.broadcast(Message::Step(step));
        let mut lower_loss = f64::NAN;
        for turn in 0..self.settings.lower_steps {
            [lower_loss, _] = self.answer(&self.sets.batch(step, Some(turn)), directions + 1)?;
        }
        let [loss, accuracy] = self.answer(&self.sets.batch(step, None), 1)?;
        let parts = self.parties.gather(|message| match message {
            Message::Slopes(slopes) if slopes.len() == directions => Ok(slopes),
            other => Err(other),
        })?;
        let slopes =
            (0..directions).map(|direction| parts.iter().map(|slopes| slopes[direction]).sum());
        self.parties.broadcast(Message::Slopes(slopes.collect()));
        self.metrics.push(&json!({"step": step + 1, "lower_loss": lower_loss, "upper_loss": loss, "upper_accuracy": accuracy}));
        Ok((loss, 0))
    }

    fn metrics(&self) -> &Metrics {
        &self.metrics
    }

    fn save(&mut self, folder: &Path) -> Result<()> {
        self.parties.command(Message::Save(folder.into()))?;
        Ok(self.metrics.save(folder)?)
    }

    fn restore(&mut self, folder: &Path) -> Result<()> {
        self.metrics = Metrics::restore(folder)?;
        self.parties.command(Message::Restore(folder.into()))
    }
}
