//! Opens a stage's inputs, checks that they fit together, and enters them in its plan.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail};
use clap::Args;
use indicatif::DecimalBytes;
use tokensift_datasets::artifact::{Artifact, Kind, Plan, hash_files};
use tokensift_datasets::{Error, HubFiles, Rows, Shard, ShardList, Store, Tokenizer, from_hub};
use tokensift_kernels::Kernels;
use tokensift_lm::{Config, Model, Trainer, model_files};
use tokensift_scoring::{Dsir, ScoreModel, Scorer};

use crate::context::Context;
use crate::forecast::{Forecast, Table};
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
        self.part_of(Artifact::open_as(&self.data, kinds)?, plan)
    }

    /// Rows that must be fetched before they are read.
    pub fn open_lazily(&self, plan: &mut Plan) -> Result<Rows> {
        self.part_of(Artifact::open_lazily(&self.data, Some(&DATA))?, plan)
    }

    fn part_of(&self, artifact: Artifact, plan: &mut Plan) -> Result<Rows> {
        let rows = rows_of(artifact, plan)?;
        plan.setting("part", self.part);
        Ok(self.part.map_or(Ok(rows.clone()), |part| rows.part(part.index, part.of))?)
    }

    pub fn foreseen(&self, forecast: &Forecast) -> Result<Table> {
        let (all, Part { index, of }) =
            (forecast.table(&self.data)?, self.part.unwrap_or(Part { index: 0, of: 1 }));
        Ok(Table { rows: ((all.rows - f64::from(index)) / f64::from(of)).ceil().max(1.0), ..all })
    }
}

pub(super) fn open_data(path: &Path, plan: &mut Plan) -> Result<Rows> {
    rows_of(Artifact::open_as(path, &DATA)?, plan)
}

fn rows_of(artifact: Artifact, plan: &mut Plan) -> Result<Rows> {
    let rows = Rows::of(artifact)?;
    plan.artifact("store", rows.store().artifact());
    match rows.artifact().manifest().kind {
        Kind::Store => plan,
        kind => plan.artifact(&kind.to_string(), rows.artifact()),
    };
    Ok(rows)
}

/// `name` if it is a path, or the downloaded `files` if it is a name on the Hub or in S3.
pub(crate) fn local_or_hub(name: &Path, files: HubFiles) -> Result<PathBuf> {
    Ok(from_hub(name, files, &|url, bytes| {
        log(format!("downloading {url} ({})", DecimalBytes(bytes)))
    })?)
}

/// Other rows than those of `store`, whose ids must mean the same.
pub(super) fn open_beside(role: &str, path: &Path, store: &Store, plan: &mut Plan) -> Result<Rows> {
    let rows = Rows::open(path)?;
    store.check_same_tokenizer(rows.store())?;
    plan.artifact(role, rows.artifact());
    Ok(rows)
}

/// The files behind `inputs`, which are not shards to tokenize.
pub(super) fn open_files(role: &str, inputs: &[PathBuf], plan: &mut Plan) -> Result<Vec<Shard>> {
    let list = ShardList::find(inputs)?;
    for (file, fingerprint) in list.shards.iter().zip(list.fingerprints()?) {
        plan.input(&format!("{role} {}", file.source), &file.path, fingerprint);
    }
    Ok(list.shards)
}

/// A scorer that has been checked against a store, but not loaded.
pub(super) struct ScorerInput(Artifact);

impl ScorerInput {
    pub fn open(path: &Path, store: &Store, plan: &mut Plan) -> Result<Self> {
        let artifact = Artifact::open_as(path, &[Kind::Scorer])?;
        store.check_tokenizer_of(artifact.path())?;
        plan.artifact("scorer", &artifact);
        Ok(Self(artifact))
    }

    /// A scorer for a fit to go on from.
    pub fn earlier(path: Option<&Path>, store: &Store, plan: &mut Plan) -> Result<Option<Self>> {
        match path.map(|path| Self::open(path, store, plan)).transpose()? {
            Some(scorer) if scorer.is_dsir() => bail!(Error::new(
                scorer.0.path(),
                "is DSIR's, and has no score model to go on from"
            )),
            scorer => Ok(scorer),
        }
    }

    fn is_dsir(&self) -> bool {
        self.0.manifest().settings.get("method").is_some_and(|method| method == "dsir")
    }

    pub fn model(&self, context: &Context) -> Result<ScoreModel> {
        Ok(ScoreModel::load(self.0.path(), &context.device)?)
    }

    pub fn load(
        &self,
        store: &Store,
        kernels: Kernels,
        context: &Context,
    ) -> Result<Box<dyn Scorer>> {
        Ok(match self.is_dsir() {
            true => Box::new(Dsir::load(self.0.path(), store)?),
            false => Box::new(self.model(context)?.with_kernels(kernels)),
        })
    }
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
        Self::open(role, name, Some(store), plan)
    }

    /// The same, where there may be no store for it to fit.
    pub fn open(role: &str, name: &Path, store: Option<&Store>, plan: &mut Plan) -> Result<Self> {
        let folder = &local_or_hub(name, HubFiles::Model)?;
        let artifact = Artifact::exists(folder)
            .then(|| Artifact::open_as(folder, &[Kind::Model]))
            .transpose()?;
        let files = model_files(folder)?;
        match store {
            Some(store) if folder.join("tokenizer.json").is_file() => {
                store.check_tokenizer_of(folder)?
            }
            Some(_) => log(format!(
                "warning: {} has no tokenizer.json, so its ids are taken to be the store's",
                folder.display()
            )),
            None => {}
        }
        let path = folder.join("config.json");
        let config =
            store.map_or_else(|| Ok(Config::read(&path)?), |store| read_config(&path, store))?;
        plan.input(role, folder, hash_files(&files)?);
        Ok(Self { config, folder: Some(folder.into()), artifact })
    }

    /// A model to train: a preset, a `config.json`, a model folder, or a name on the Hub.
    pub fn trainable(role: &str, name: &Path, store: &Store, plan: &mut Plan) -> Result<Self> {
        let model = Self::any(role, name, store, plan)?;
        if !model.config.is_trainable() {
            bail!(
                Error::new(
                    name,
                    format!("is a Qwen2, which tokensift cannot train, so it cannot be the {role}")
                )
                .help("it can serve score, eval, --reference and --llm")
            );
        }
        Ok(model)
    }

    fn any(role: &str, name: &Path, store: &Store, plan: &mut Plan) -> Result<Self> {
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

    /// The folder with the state of its optimizer, if tokensift trained it.
    pub fn optimizer_state(&self, plan: &mut Plan) -> Result<Option<&Path>> {
        let Some(folder) = self.artifact.as_ref().map(Artifact::path) else { return Ok(None) };
        plan.input("optimizer state", folder, hash_files(&[folder.join(Trainer::OPTIMIZER_FILE)])?);
        Ok(Some(folder))
    }

    /// The tokenizer in its folder.
    pub fn tokenizer(&self) -> Result<Tokenizer> {
        let tokenizer = Tokenizer::open(self.folder.as_ref().context("the model has no folder")?)?;
        let (own, needed) = (self.config.vocabulary_size(), tokenizer.vocabulary_size());
        if own < needed {
            bail!(Error::new(
                tokenizer.path(),
                format!("has {needed} tokens, but the model's vocab_size is {own}")
            ));
        }
        Ok(tokenizer)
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
