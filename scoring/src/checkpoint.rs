//! A learner's files of JSON.

use std::fs;
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokensift_datasets::InFile;
use tokensift_lm::Result;

pub(crate) fn write_json(path: &Path, value: &impl Serialize) -> Result<()> {
    Ok(fs::write(path, serde_json::to_vec(value).in_file(path)?).in_file(path)?)
}

pub(crate) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    Ok(serde_json::from_slice(&fs::read(path).in_file(path)?).in_file(path)?)
}
