//! `run --dry-run`: what each stage will cost, from the sizes of what the stages before it will make.
//! Nothing is written, and of large inputs only samples and manifests are read.

mod rate;
mod sheet;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context as _, Result};
use tokensift_datasets::artifact::{Artifact, Kind};
use tokensift_datasets::{HubFiles, Rows, Tokenizer};
use tokensift_lm::Config;

pub(crate) use self::rate::{Pass, Trial};
pub(crate) use self::sheet::dry_run;
use crate::stages::local_or_hub;

/// The program, its buffers for reading and writing tables, and what the allocator keeps.
const BASE_BYTES: f64 = 60e6;
/// A sampler holds one window of rows, and reads the next.
const WINDOW_BYTES: f64 = 2.0 * 67e6;

/// What a stage will take.
#[derive(Default)]
pub(crate) struct Cost {
    /// That it goes through.
    pub rows: f64,
    pub tokens: f64,
    pub flops: f64,
    /// Bytes, in each process, beyond those that every stage needs.
    pub memory: f64,
    /// Bytes of its artifact.
    pub disk: f64,
    /// How to measure the rate of its FLOPs.
    pub trial: Option<Trial>,
    /// Its time, if that has been measured another way.
    pub seconds: Option<f64>,
    /// Whether nothing is known of it, and so of the stages that read what it makes.
    pub is_unknown: bool,
}

impl Cost {
    pub const UNKNOWN: Self = Self {
        rows: 0.0,
        tokens: 0.0,
        flops: 0.0,
        memory: 0.0,
        disk: 0.0,
        trial: None,
        seconds: None,
        is_unknown: true,
    };
}

/// The size of a store, of scores or of a selection.
#[derive(Clone)]
pub(crate) struct Table {
    pub rows: f64,
    /// The mean tokens in a row.
    pub length: f64,
    pub seq_len: usize,
    /// On disk.
    pub bytes_per_token: f64,
    pub tokenizer: Rc<Tokenizer>,
    pub end_of_text: u32,
}

impl Table {
    pub fn tokens(&self) -> f64 {
        self.rows * self.length
    }

    /// One pass over its rows.
    pub fn scanned(&self) -> Cost {
        Cost { rows: self.rows, tokens: self.tokens(), ..Cost::default() }
    }

    /// The memory of drawing batches from it.
    pub fn sampling_bytes(&self) -> f64 {
        WINDOW_BYTES.min(self.tokens() * size_of::<u32>() as f64)
    }
}

/// The bytes of one copy of a model's weights, or of its gradient.
pub(crate) fn weight_bytes(config: &Config) -> f64 {
    (config.parameter_count() * size_of::<f32>()) as f64
}

/// The same without an output layer, as a score model has them.
pub(crate) fn trunk_bytes(config: &Config) -> f64 {
    let head = config.vocabulary_size() * config.width() * size_of::<f32>();
    (weight_bytes(config) - head as f64).max(head as f64)
}

/// The artifacts that do not exist yet. Any other is looked up where it lies.
#[derive(Default)]
pub(crate) struct Forecast {
    /// Each with the rows that it holds, or was made from, and with its model if it has one.
    foreseen: HashMap<PathBuf, (Table, Option<Config>)>,
}

impl Forecast {
    pub fn foresee(&mut self, out: &Path, table: Table, model: Option<Config>) {
        self.foreseen.insert(out.into(), (table, model));
    }

    pub fn table(&self, path: &Path) -> Result<Table> {
        if let Some((table, _)) = self.foreseen.get(path) {
            return Ok(table.clone());
        }
        let kinds = [Kind::Store, Kind::Scores, Kind::Selection];
        let rows = Rows::of(Artifact::open_lazily(path, Some(&kinds))?)?;
        let (store, manifest) = (rows.store(), rows.store().artifact().manifest());
        let bytes: u64 = manifest.files.iter().map(|file| file.bytes).sum();
        Ok(Table {
            rows: rows.count() as f64,
            length: store.mean_length(),
            seq_len: store.seq_len(),
            bytes_per_token: bytes as f64 / store.artifact().count("tokens").unwrap_or(1) as f64,
            tokenizer: Tokenizer::open(&store.tokenizer_path())?.into(),
            end_of_text: store.end_of_text().1,
        })
    }

    pub fn tokenizer(&self, name: &Path) -> Result<Rc<Tokenizer>> {
        match self.foreseen.get(name) {
            Some((table, _)) => Ok(table.tokenizer.clone()),
            None => Ok(Tokenizer::open(&local_or_hub(name, HubFiles::Tokenizer)?)?.into()),
        }
    }

    /// The architecture in a folder, unless that holds scores or a scorer without a model.
    pub fn model_in(&self, name: &Path) -> Result<Option<Config>> {
        if let Some((_, model)) = self.foreseen.get(name) {
            return Ok(model.clone());
        }
        let path = local_or_hub(name, HubFiles::Config)?.join("config.json");
        Ok((path.exists() || !Artifact::exists(name)).then(|| Config::read(&path)).transpose()?)
    }

    /// The architecture of a trained model.
    pub fn model(&self, name: &Path) -> Result<Config> {
        self.model_in(name)?.with_context(|| format!("{}: holds no model", name.display()))
    }

    /// That of a model to train on `table`, and whether it has weights already.
    pub fn trainable(&self, name: &Path, table: &Table) -> Result<(Config, bool)> {
        let (vocabulary, text) = (table.tokenizer.vocabulary_size(), name.to_string_lossy());
        Ok(match Config::preset(&text, vocabulary, table.end_of_text, table.seq_len) {
            Some(config) => (config, false),
            None if name.is_file() => (Config::read(name)?, false),
            None => (self.model(name)?, true),
        })
    }
}
