//! Opens a stage's inputs, checks that they fit together, and enters them in its plan.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use clap::Args;
use indicatif::DecimalBytes;
use tokensift_datasets::artifact::{Artifact, Kind, Plan, hash_files};
use tokensift_datasets::{Error, HubFiles, Rows, Store, from_hub};
use tokensift_lm::{Config, Model, model_files};
use tokensift_scoring::ScoreModel;

use crate::context::Context;
use crate::terminal::log;
use crate::values::Part;

#[derive(Debug, Args)]
pub(super) struct Data {
    /// A store or a selection
    data: PathBuf,
    /// Use only every N-th row, from the I-th on (I counts from 0)
    #[arg(long, value_name = "I/N")]
    part: Option<Part>,
}

const DATA: [Kind; 2] = [Kind::Store, Kind::Selection];

impl Data {
    pub fn open(&self, plan: &mut Plan) -> Result<Rows> {
        self.open_as(&DATA, plan)
    }

    pub fn open_as(&self, kinds: &[Kind], plan: &mut Plan) -> Result<Rows> {
        let rows = open_rows(&self.data, kinds, plan)?;
        plan.setting("part", self.part);
        Ok(self.part.map_or(Ok(rows.clone()), |part| rows.part(part.index, part.of))?)
    }
}

pub(super) fn open_data(path: &Path, plan: &mut Plan) -> Result<Rows> {
    open_rows(path, &DATA, plan)
}

fn open_rows(path: &Path, kinds: &[Kind], plan: &mut Plan) -> Result<Rows> {
    let rows = Rows::of(Artifact::open_as(path, kinds)?)?;
    plan.artifact("store", rows.store().artifact());
    match rows.artifact().manifest().kind {
        Kind::Store => plan,
        kind => plan.artifact(&kind.to_string(), rows.artifact()),
    };
    Ok(rows)
}

/// `name` if it is a path, or the downloaded `files` if it is a name on the Hub.
pub(super) fn local_or_hub(name: &Path, files: HubFiles) -> Result<PathBuf> {
    Ok(from_hub(name, files, &|url, bytes| {
        log(format!("downloading {url} ({})", DecimalBytes(bytes)))
    })?)
}

pub(super) fn open_target(path: &Path, store: &Store, plan: &mut Plan) -> Result<Rows> {
    let target = Rows::open(path)?;
    store.check_same_tokenizer(target.store())?;
    plan.artifact("target", target.artifact());
    Ok(target)
}

/// Checks a scorer now, and loads it when the returned function is called.
pub(super) fn open_scorer<'a>(
    path: &'a Path,
    store: &Store,
    plan: &mut Plan,
) -> Result<impl FnOnce(&Context) -> Result<ScoreModel> + use<'a>> {
    plan.artifact("scorer", &Artifact::open_as(path, &[Kind::Scorer])?);
    store.check_tokenizer_of(path)?;
    Ok(move |context: &Context| Ok(ScoreModel::load(path, &context.device)?))
}

/// A model that has been checked against a store, but not loaded: its stage may turn out to be done.
pub(super) struct ModelInput {
    pub config: Config,
    /// `None` for an architecture without weights.
    pub folder: Option<PathBuf>,
    /// Present if tokensift trained it.
    pub artifact: Option<Artifact>,
}

impl ModelInput {
    /// A model folder, or a name on the Hub.
    pub fn trained(role: &str, name: &Path, store: &Store, plan: &mut Plan) -> Result<Self> {
        let folder = &local_or_hub(name, HubFiles::Model)?;
        let artifact = Artifact::exists(folder)
            .then(|| Artifact::open_as(folder, &[Kind::Model]))
            .transpose()?;
        let files = model_files(folder)?;
        if folder.join("tokenizer.json").is_file() {
            store.check_tokenizer_of(folder)?;
        } else {
            log(format!(
                "warning: {} has no tokenizer.json, so its ids are taken to be the store's",
                folder.display()
            ));
        }
        let config = read_config(&folder.join("config.json"), store)?;
        plan.input(role, folder, hash_files(&files)?);
        Ok(Self { config, folder: Some(folder.into()), artifact })
    }

    /// A preset, a `config.json`, a model folder, or a name on the Hub.
    pub fn any(role: &str, name: &Path, store: &Store, plan: &mut Plan) -> Result<Self> {
        let text = name.to_string_lossy();
        let config = if let Some(config) =
            Config::preset(&text, store.vocabulary_size(), store.end_of_text().1, store.seq_len())
        {
            plan.setting(role, &text);
            config
        } else if name.is_file() {
            plan.input(role, name, hash_files(&[name.into()])?);
            read_config(name, store)?
        } else if let folder = local_or_hub(name, HubFiles::Model)?
            && folder.is_dir()
        {
            return Self::trained(role, &folder, store, plan);
        } else {
            let presets = Config::preset_names().collect::<Vec<_>>().join(", ");
            bail!(
                Error::new(name, "no such preset, config file or model folder")
                    .help(format!("the presets are {presets}"))
            );
        };
        Ok(Self { config, folder: None, artifact: None })
    }

    /// Loads the weights, or draws them.
    pub fn load(&self, context: &Context) -> Result<Model> {
        Ok(match &self.folder {
            Some(folder) => Model::load(folder, &context.device)?,
            None => Model::new(self.config.clone(), context.seed(), &context.device)?,
        })
    }
}

fn read_config(path: &Path, store: &Store) -> Result<Config> {
    let config = Config::read(path)?;
    let (own, needed) = (config.vocabulary_size(), store.vocabulary_size());
    if own < needed {
        let store = store.artifact().path().display();
        bail!(Error::new(
            path,
            format!(
                "vocab_size is {own}, but the tokenizer of the store {store} has {needed} tokens"
            )
        ));
    }
    Ok(config)
}
