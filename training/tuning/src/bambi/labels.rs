//! The classes, and what the server keeps of the labels.

use std::collections::BTreeSet;
use std::path::PathBuf;

use tokensift_datasets::Error;
use tokensift_lm::Result;

use super::privacy::{NoisyLabels, Targets, one_hot};
use super::sets::Table;
use super::{BambiSettings, Loss, NoiseKey};

/// A column with more distinct values is taken to be no label.
const MAX_CLASSES: usize = 10_000;

/// With public classes and an ε, it holds no true label of the training table. Nothing that the server
/// sends or writes can then depend on one.
pub(super) struct Labels {
    /// Sorted.
    pub classes: Vec<String>,
    /// For the gradients.
    pub targets: Targets,
    /// For the metrics: e or ẽ, `[samples, classes]`.
    measured: Vec<f32>,
}

/// Each sample's place in `classes`.
fn numbered(table: &Table, paths: &[PathBuf], classes: &[String]) -> Result<Vec<usize>> {
    let ids =
        table.ids.iter().zip(paths).flat_map(|(ids, path)| ids.iter().map(move |id| (id, path)));
    let number = |(label, (id, path)): (&String, (&String, &PathBuf))| {
        classes.binary_search(label).map_err(|_| {
            let cause = format!("the id {id:?} has the label {label:?}, which is not a class");
            Error::new(path, cause).help("list every possible label in [`classes`]").into()
        })
    };
    table.samples.labels.iter().zip(ids).map(number).collect()
}

impl Labels {
    /// Those of `table`, which was read from `paths`. `key` is called once they are known to be valid.
    pub fn new(
        table: &Table,
        paths: &[PathBuf],
        settings: &BambiSettings,
        key: impl FnOnce() -> Result<NoiseKey>,
    ) -> Result<Self> {
        let are_public = !settings.classes.is_empty();
        let names = if are_public { &settings.classes } else { &table.samples.labels };
        let classes = Vec::from_iter(BTreeSet::from_iter(names).into_iter().cloned());
        let count = classes.len();
        if !(2..=MAX_CLASSES).contains(&count) {
            let column = &settings.label;
            let cause = format!(
                "its column {column:?} has {count} classes, but 2 to {MAX_CLASSES} are needed"
            );
            return Err(Error::new(&paths[0], cause).into());
        }
        let labels = numbered(table, paths, &classes)?;
        let mut measured = one_hot(&labels, count);
        let Some(epsilon) = settings.epsilon else {
            return Ok(Self { classes, targets: Targets::Vectors(measured.clone()), measured });
        };
        let training = &labels[..table.ids[0].len()];
        let noisy = NoisyLabels::new(training, count, settings.mechanism, epsilon, &key()?);
        if are_public {
            // Loss and accuracy are linear in e, so ẽ estimates them, on held-out samples without bias.
            measured[..noisy.estimates.len()].copy_from_slice(&noisy.estimates);
        }
        let targets = match settings.raw_noise || settings.loss == Loss::Squared {
            true => Targets::Vectors(noisy.estimates),
            false => Targets::Likelihoods(noisy.likelihoods),
        };
        Ok(Self { classes, targets, measured })
    }

    /// The vector against which the output for `sample` is measured.
    pub fn measured(&self, sample: usize) -> &[f32] {
        &self.measured[sample * self.classes.len()..][..self.classes.len()]
    }
}
