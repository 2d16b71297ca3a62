//! A learner's files: weights with their optimizer, and JSON.

use std::fs;
use std::path::Path;

use candle_core::Device;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokensift_bilevel::{AdamW, Params};
use tokensift_datasets::InFile;
use tokensift_lm::Result;

pub(crate) fn save(folder: &Path, name: &str, params: &Params, optimizer: &AdamW) -> Result<()> {
    params.save(&folder.join(format!("{name}.safetensors")))?;
    Ok(optimizer.save(&folder.join(format!("{name}-optimizer.safetensors")))?)
}

/// The weights stay on their device.
pub(crate) fn restore(
    folder: &Path,
    name: &str,
    params: &mut Params,
    optimizer: &mut AdamW,
) -> Result<()> {
    let device = params.iter().next().map_or(Device::Cpu, |(_, tensor)| tensor.device().clone());
    *params = Params::load(&folder.join(format!("{name}.safetensors")), &device)?;
    Ok(optimizer.restore(&folder.join(format!("{name}-optimizer.safetensors")), params)?)
}

pub(crate) fn write_json(path: &Path, value: &impl Serialize) -> Result<()> {
    Ok(fs::write(path, serde_json::to_vec(value).in_file(path)?).in_file(path)?)
}

pub(crate) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    Ok(serde_json::from_slice(&fs::read(path).in_file(path)?).in_file(path)?)
}
