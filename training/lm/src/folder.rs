//! Hugging Face model folders.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

use candle_core::{DType, Device, Tensor};
use rayon::prelude::*;
use serde_json::{Map, Value, json};
use tokensift_bilevel::Params;
use tokensift_datasets::artifact::Artifact;
use tokensift_datasets::{Error, InFile, read_json, verbatim};

use crate::architecture::{Architecture, Head, Slot};
use crate::stored::StoredTensor;
use crate::{Config, Model, Result};

const WEIGHTS: &str = "model.safetensors";
const INDEX: &str = "model.safetensors.index.json";
/// Tables that older checkpoints carry, in any type, and that follow from the config.
const DERIVED: [&str; 9] = [
    ".attn.bias",
    ".attn.masked_bias",
    "embeddings.position_ids",
    "embeddings.token_type_ids",
    ".attention.bias",
    ".attention.masked_bias",
    ".rotary_emb.inv_freq",
    ".rotary_emb.cos_cached",
    ".rotary_emb.sin_cached",
];

type Checkpoint<'a> = HashMap<String, StoredTensor<'a>>;

/// How weights are written.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct SaveOptions {
    /// f32, f16 or bf16.
    pub dtype: DType,
    /// The size past which the weights go into several files.
    pub shard_bytes: usize,
}

impl Default for SaveOptions {
    fn default() -> Self {
        Self { dtype: DType::F32, shard_bytes: 5_000_000_000 }
    }
}

fn weight_files(folder: &Path) -> Result<Vec<PathBuf>> {
    let (single, index) = (folder.join(WEIGHTS), folder.join(INDEX));
    if single.is_file() {
        return Ok(vec![single]);
    }
    if !index.is_file() {
        let help =
            "load a .bin checkpoint with transformers and call save_pretrained to convert it";
        Err(Error::new(folder, format!("has neither {WEIGHTS} nor {INDEX}")).help(help))?;
    }
    let json: Value = read_json(&index)?;
    let map = json["weight_map"].as_object().ok_or("has no weight_map").in_file(&index)?;
    let names: BTreeSet<&str> = map.values().filter_map(Value::as_str).collect();
    Ok(names.into_iter().map(|name| folder.join(name)).collect())
}

/// The files that make up the model in `folder`: config, weights, and tokenizer if it has one.
pub fn model_files(folder: &Path) -> Result<Vec<PathBuf>> {
    fs::metadata(folder).in_file(folder)?;
    Artifact::refuse_unfinished(folder)?;
    let (config, tokenizer) = (folder.join("config.json"), folder.join("tokenizer.json"));
    if folder.join("adapter_config.json").is_file() && !config.is_file() {
        let help = "merge it into its base model with merge_and_unload, and call save_pretrained";
        return Err(Error::new(folder, "holds a PEFT adapter, and no whole model")
            .help(help)
            .into());
    }
    if !config.is_file() {
        return Err(Error::new(folder, "is not a model folder: it has no config.json").into());
    }
    let files = [config].into_iter().chain(weight_files(folder)?);
    Ok(files.chain(tokenizer.is_file().then_some(tokenizer)).collect())
}

/// Gives `stored` tensors today's names: older BERTs call a norm's parts `gamma` and `beta`, and a model
/// without a head leaves out the prefix of its trunk.
fn rename<'a>(stored: Checkpoint<'a>, architecture: &Architecture) -> Checkpoint<'a> {
    let names = architecture.tensors;
    let (trunk, embedding) = names.embedding.split_once('.').unwrap_or_default();
    let is_bare = stored.contains_key(&format!("{embedding}.weight"));
    let heads = names.classifier.iter().flat_map(|own| &own.0).chain(names.head);
    let renamed = |(name, tensor): (String, _)| {
        let name = name
            .replace("LayerNorm.gamma", "LayerNorm.weight")
            .replace("LayerNorm.beta", "LayerNorm.bias");
        let in_trunk = is_bare && !heads.clone().any(|head| name.starts_with(head));
        (if in_trunk { format!("{trunk}.{name}") } else { name }, tensor)
    };
    stored.into_iter().map(renamed).collect()
}

pub(crate) fn load_params(config: &Config, folder: &Path, device: &Device) -> Result<Params> {
    let (files, mut stored) = (weight_files(folder)?, Checkpoint::new());
    for file in &files {
        stored.extend(StoredTensor::list(file)?);
    }
    stored.retain(|name, _| !DERIVED.iter().any(|ending| name.ends_with(ending)));
    take_params(&config.architecture, &mut rename(stored, &config.architecture), folder, device)
}

/// Takes the parameters of `architecture` out of the `stored` tensors of `folder`.
fn take_params(
    architecture: &Architecture,
    stored: &mut Checkpoint,
    folder: &Path,
    device: &Device,
) -> Result<Params> {
    // The output layer has several names, and a tied one may be stored in place of the embedding.
    let names = architecture.tensors;
    let predicts = architecture.output == Head::Tokens;
    if predicts
        && let Some(head) =
            names.head.iter().find_map(|name| stored.remove(&format!("{name}.weight")))
    {
        let name =
            format!("{}.weight", if architecture.tied { names.embedding } else { names.head[0] });
        if let Some(own) = stored.get(&name)
            && (own.shape() != head.shape()
                || own.read()?.ne(&head.read()?)?.max_all()?.to_scalar::<u8>()? > 0)
        {
            let cause = "differs from the output layer, although tie_word_embeddings is set";
            Err(own.fault(cause))?;
        }
        stored.entry(name).or_insert(head);
    }
    let take = |slot: Slot| {
        let mut parts = Vec::new();
        for (name, rows) in &slot.stored {
            let missing = || Error::new(folder, verbatim(format!("the tensor {name} is missing")));
            let tensor = stored.remove(name).ok_or_else(missing)?;
            let shape = slot.stored_shape(*rows);
            if tensor.shape() != shape {
                let found = format!("has shape {:?}", tensor.shape());
                Err(tensor.fault(&format!("{found}, but config.json calls for {shape:?}")))?;
            }
            tensor.float_type()?;
            parts.push(tensor);
        }
        Ok((slot, parts))
    };
    let slots = architecture.layout().into_iter().map(take).collect::<Result<Vec<_>>>()?;
    // The heads of other tasks are of no concern to a classifier or an embedding.
    if let Some(name) =
        stored.keys().filter(|name| predicts || name.starts_with(names.layers)).min()
    {
        Err(stored[name].fault("has no place in the model that config.json describes"))?;
    }
    let join = |(slot, parts): &(Slot, Vec<StoredTensor>)| {
        Ok(slot.join(&parts.iter().map(StoredTensor::read).collect::<Result<Vec<_>>>()?)?)
    };
    // Only this thread touches a GPU, and the host holds just a few of its tensors at a time.
    let at_once = if device.is_cpu() { usize::MAX } else { rayon::current_num_threads() };
    let mut params = Vec::new();
    for group in slots.chunks(at_once) {
        let joined = group.par_iter().map(join).collect::<Result<Vec<_>>>()?;
        for ((slot, _), tensor) in group.iter().zip(joined) {
            params.push((slot.name.clone(), tensor.to_device(device)?));
        }
    }
    Ok(params.into_iter().collect())
}

impl Model {
    /// Reads a folder of one or several safetensors files. The weights become f32.
    pub fn load(folder: &Path, device: &Device) -> Result<Self> {
        let config = Config::read(&model_files(folder)?[0])?;
        let params = load_params(&config, folder, device)?;
        Ok(Self::from_parts(config, params))
    }

    /// Writes the config and the weights into `folder`.
    pub fn save(&self, folder: &Path, options: SaveOptions) -> Result<()> {
        let dtype = match options.dtype {
            DType::F32 => "float32",
            DType::F16 => "float16",
            DType::BF16 => "bfloat16",
            other => Err(Error::new(folder, format!("weights cannot be saved as {other:?}")))?,
        };
        self.config().write(folder, dtype)?;
        let (mut shards, mut room) = (Vec::<Vec<(String, Tensor)>>::new(), 0);
        for slot in self.config().architecture.layout() {
            for (name, tensor) in slot.split(self.params().get(&slot.name)?)? {
                let bytes = tensor.elem_count() * options.dtype.size_in_bytes();
                if bytes > room {
                    shards.push(Vec::new());
                    room = options.shard_bytes;
                }
                room = room.saturating_sub(bytes);
                let last = shards.len() - 1;
                shards[last].push((name, tensor));
            }
        }
        let mut weight_map = Map::new();
        for (shard, number) in shards.iter().zip(1..) {
            let file = match shards.len() {
                1 => WEIGHTS.into(),
                count => format!("model-{number:05}-of-{count:05}.safetensors"),
            };
            write_weights(shard, options.dtype, &folder.join(&file))?;
            weight_map.extend(shard.iter().map(|(name, _)| (name.clone(), file.as_str().into())));
        }
        if shards.len() > 1 {
            let total_size = self.config().parameter_count() * options.dtype.size_in_bytes();
            let index = json!({"metadata": {"total_size": total_size}, "weight_map": weight_map});
            fs::write(folder.join(INDEX), format!("{index:#}\n")).in_file(folder.join(INDEX))?;
        }
        Ok(())
    }
}

fn write_weights(tensors: &[(String, Tensor)], dtype: DType, path: &Path) -> Result<()> {
    let convert = |(name, tensor): &(String, Tensor)| Ok((name.clone(), tensor.to_dtype(dtype)?));
    let tensors = tensors.iter().map(convert).collect::<Result<Vec<_>>>()?;
    // `transformers` 4 refuses a file that does not name its framework.
    let metadata = HashMap::from([("format".into(), "pt".into())]);
    Ok(safetensors::serialize_to_file(tensors, Some(metadata), path).in_file(path)?)
}
