//! Reads finished artifacts.

use std::fmt::{self, Display};
use std::fs;
use std::path::{Component, Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::files::check_files;
use super::hash_json;
use crate::error::InFile;
use crate::{Error, Result};

pub(super) const MANIFEST: &str = "_manifest.json";
pub(super) const STAGING: &str = "_partial";
pub(super) const FORMAT_VERSION: u32 = 1;

/// What an artifact holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Kind {
    /// Generated text.
    Corpus,
    /// Rows of token ids.
    Store,
    /// A fitted score model.
    Scorer,
    /// One score per row.
    Scores,
    /// The rows that were picked.
    Selection,
    /// A language model.
    Model,
    /// A model's results on test data.
    Evaluation,
    /// Rows for another trainer.
    Export,
    /// The share of each domain in a mixture.
    Weights,
    /// Methods beside a random control.
    Comparison,
}

impl Display for Kind {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// A file or artifact that a stage read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Input {
    /// What the stage used it for.
    pub role: String,
    /// Where it was. In a manifest this is a URL, or relative to the artifact.
    pub path: PathBuf,
    /// What it held.
    pub fingerprint: String,
}

/// A file that belongs to an artifact.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FileEntry {
    /// Its path inside the artifact.
    pub name: String,
    /// Its size.
    pub bytes: u64,
    /// The hash of its contents.
    pub blake3: String,
}

/// What a stage has to say about its result.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Summary {
    /// Figures for people and scripts.
    pub counts: Map<String, Value>,
    /// What readers need in order to find their way in the files.
    #[serde(default, skip_serializing_if = "Value::is_null")]
    pub layout: Value,
}

impl Summary {
    /// A summary with the entries of the JSON object `counts`.
    pub fn new(counts: Value) -> Self {
        let counts = if let Value::Object(counts) = counts { counts } else { Map::new() };
        Self { counts, layout: Value::Null }
    }
}

/// The contents of `_manifest.json`. It holds no times, so equal runs write equal bytes.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Manifest {
    /// What the artifact holds.
    pub kind: Kind,
    /// The version of the stored format.
    pub format_version: u32,
    /// The hash of kind, settings and inputs.
    pub fingerprint: String,
    /// Every setting that shaped the result, with defaults filled in.
    pub settings: Map<String, Value>,
    /// What was read.
    pub inputs: Vec<Input>,
    /// What came out.
    #[serde(flatten)]
    pub summary: Summary,
    /// Every file but the manifest.
    pub files: Vec<FileEntry>,
}

impl Manifest {
    pub(super) fn read(path: &Path) -> Result<Self> {
        let broken = |cause| Error::new(path, format!("not a valid manifest: {cause}"));
        let value: Value =
            serde_json::from_slice(&fs::read(path).in_file(path)?).map_err(broken)?;
        if let Some(version) =
            value["format_version"].as_u64().filter(|&found| found > FORMAT_VERSION.into())
        {
            let cause = format!(
                "has format version {version}, and this tokensift reads up to {FORMAT_VERSION}"
            );
            return Err(Error::new(path, cause).help("upgrade tokensift"));
        }
        let manifest: Self = serde_json::from_value(value).map_err(broken)?;
        // `--overwrite` deletes the listed files, so none may lie outside the folder.
        let inside = |name: &str| {
            !name.is_empty()
                && Path::new(name).components().all(|part| matches!(part, Component::Normal(_)))
        };
        match manifest.files.iter().find(|file| !inside(&file.name)) {
            Some(file) => {
                Err(Error::new(path, format!("lists {:?}, which is outside its folder", file.name)))
            }
            None => Ok(manifest),
        }
    }
}

/// A finished folder.
#[derive(Clone, Debug)]
pub struct Artifact {
    pub(super) path: PathBuf,
    pub(super) manifest: Manifest,
}

impl Artifact {
    /// Whether `path` has a manifest.
    pub fn exists(path: &Path) -> bool {
        path.join(MANIFEST).is_file()
    }

    /// Opens the artifact at `path` and checks that its files are as they were written.
    pub fn open(path: &Path) -> Result<Self> {
        fs::metadata(path).in_file(path)?;
        Self::refuse_unfinished(path)?;
        if !Self::exists(path) {
            return Err(Error::new(
                path,
                format!("not a tokensift artifact: it has no {MANIFEST}"),
            ));
        }
        let artifact = Self { path: path.into(), manifest: Manifest::read(&path.join(MANIFEST))? };
        artifact.check_files()?;
        Ok(artifact)
    }

    /// Fails if a stage began to write `path` and has not completed it.
    pub fn refuse_unfinished(path: &Path) -> Result<()> {
        if !Self::exists(path) && path.join(STAGING).exists() {
            return Err(
                Error::new(path, "is unfinished").help("run the command that writes it again")
            );
        }
        Ok(())
    }

    /// Opens an artifact that must be of one of `kinds`.
    pub fn open_as(path: &Path, kinds: &[Kind]) -> Result<Self> {
        let artifact = Self::open(path)?;
        if !kinds.contains(&artifact.manifest.kind) {
            let wanted = kinds.iter().map(Kind::to_string).collect::<Vec<_>>().join(" or ");
            let found = artifact.manifest.kind;
            return Err(Error::new(
                path,
                format!("is a {found} folder, but a {wanted} folder is needed here"),
            ));
        }
        Ok(artifact)
    }

    pub(super) fn check_files(&self) -> Result<()> {
        let help = match self.manifest.kind {
            Kind::Model => {
                "make the model again with --overwrite; or, if you changed it on purpose, delete its _manifest.json"
            }
            _ => "the artifact is damaged; make it again with --overwrite",
        };
        check_files(&self.path, &self.manifest.files).map_err(|error| error.help(help))
    }

    /// The folder.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Its manifest.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// One of its counts, if that is a whole number.
    pub fn count(&self, name: &str) -> Option<u64> {
        self.manifest.summary.counts.get(name)?.as_u64()
    }

    /// The fingerprint by which later stages know it: of how it was made, and of every byte.
    pub fn identity(&self) -> String {
        hash_json(&json!([self.manifest.fingerprint, self.manifest.files]))
    }

    /// The `part-*.parquet` files in `folder`, which is `""` or a name followed by `/`, in order.
    pub fn parts(&self, folder: &str) -> Vec<PathBuf> {
        let prefix = format!("{folder}part-");
        let names = self.manifest.files.iter().map(|file| &file.name);
        let parts = names.filter(|name| name.starts_with(&prefix) && name.ends_with(".parquet"));
        parts.map(|name| self.path.join(name)).collect()
    }

    /// What was read as `role`, if anything.
    pub fn input_entry(&self, role: &str) -> Option<&Input> {
        self.manifest.inputs.iter().find(|input| input.role == role)
    }

    /// Opens the artifact that was read as `role`, and checks that it is still the same.
    pub fn input(&self, role: &str) -> Result<Self> {
        let Some(input) = self.input_entry(role) else {
            return Err(Error::new(&self.path, format!("its manifest names no {role}")));
        };
        let Ok(path) = self.path.join(&input.path).canonicalize() else {
            let cause = format!("its {role} is no longer at {}", input.path.display());
            return Err(Error::new(&self.path, cause).help("move the two folders together"));
        };
        let artifact = Self::open(&path)?;
        if artifact.identity() != input.fingerprint {
            let cause = format!("its {role} {} has changed since it was made", path.display());
            return Err(Error::new(&self.path, cause).help("make it again with --overwrite"));
        }
        Ok(artifact)
    }
}
