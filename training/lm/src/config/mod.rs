//! A model's shape, as `config.json` states it.

mod fields;
mod presets;
mod rope;

use std::fs;
use std::path::Path;

use serde_json::Value;
use tokensift_datasets::InFile;
use tokensift_kernels::{Activation, Heads};

use self::fields::Fields;
pub(crate) use self::rope::Rope;
use crate::Result;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    /// Layer norms and a plain feed-forward layer.
    GptNeox,
    /// RMS norms and a gated feed-forward layer.
    Llama,
    /// A Llama with biases on its queries, keys and values.
    Qwen2,
}

/// The architecture of a GPT-NeoX, Llama or Qwen2 model.
#[derive(Clone, Debug)]
pub struct Config {
    /// Kept whole, so that saving loses no key that other programs need.
    json: Value,
    pub(crate) family: Family,
    pub(crate) vocabulary: usize,
    pub(crate) width: usize,
    pub(crate) layers: usize,
    pub(crate) heads: Heads,
    pub(crate) mlp_width: usize,
    pub(crate) activation: Activation,
    pub(crate) norm_epsilon: f64,
    pub(crate) rope: Rope,
    pub(crate) attention_bias: bool,
    pub(crate) mlp_bias: bool,
    /// Whether attention and the feed-forward layer read the same input.
    pub(crate) parallel_residual: bool,
    pub(crate) tied: bool,
    pub(crate) init_deviation: f64,
}

impl Config {
    /// Reads a `config.json` from `transformers` 4 or 5. Absent keys take that library's defaults.
    pub fn read(path: &Path) -> Result<Self> {
        let text = fs::read_to_string(path).in_file(path)?;
        let json = serde_json::from_str(text.trim_start_matches('\u{feff}')).in_file(path)?;
        Ok(Self::parse(json).in_file(path)?)
    }

    fn parse(json: Value) -> Result<Self, String> {
        let fields = Fields(&json);
        let family = match fields.text("model_type", None)? {
            "gpt_neox" => Family::GptNeox,
            "llama" => Family::Llama,
            "qwen2" => Family::Qwen2,
            other => {
                return Err(format!(
                    "model_type is {other:?}, but tokensift has gpt_neox, llama and qwen2"
                ));
            }
        };
        if !json["quantization_config"].is_null() {
            return Err(
                "the model is quantized, but tokensift needs f32, f16 or bf16 weights".into()
            );
        }
        let neox = family == Family::GptNeox;
        let (width, queries) =
            (fields.size("hidden_size", None)?, fields.size("num_attention_heads", None)?);
        let keys =
            if neox { queries } else { fields.size("num_key_value_heads", Some(queries))? };
        let even = width.is_multiple_of(queries).then_some(width / queries);
        let stated = !neox && !json["head_dim"].is_null();
        let size = if stated { Some(fields.size("head_dim", None)?) } else { even };
        let size = size.ok_or(format!(
            "hidden_size {width} is no multiple of num_attention_heads {queries}"
        ))?;
        if !queries.is_multiple_of(keys) {
            return Err(format!(
                "num_attention_heads {queries} is no multiple of num_key_value_heads {keys}"
            ));
        }
        let activation =
            match fields.text("hidden_act", Some(if neox { "gelu" } else { "silu" }))? {
                "gelu" => Activation::Gelu,
                "gelu_new" | "gelu_fast" | "gelu_pytorch_tanh" => Activation::GeluTanh,
                "silu" | "swish" => Activation::Silu,
                other => {
                    return Err(format!(
                        "hidden_act is {other:?}, but tokensift has the GELUs and silu"
                    ));
                }
            };
        let rope = Rope::parse(fields, family, size)?;
        if family == Family::Qwen2 {
            let lacking = [
                (fields.flag("use_sliding_window", false)?, "a sliding window"),
                (rope.is_scaled, "rotary scaling"),
                (activation != Activation::Silu, "another hidden_act than silu"),
                (Some(size) != even, "a head_dim of its own"),
            ];
            if let Some((_, feature)) = lacking.iter().find(|feature| feature.0) {
                return Err(format!("this Qwen2 has {feature}, which tokensift does not run"));
            }
        }
        Ok(Self {
            family,
            vocabulary: fields.size("vocab_size", None)?,
            width,
            layers: fields.size("num_hidden_layers", None)?,
            heads: Heads { queries, keys, size },
            mlp_width: fields.size("intermediate_size", None)?,
            activation,
            norm_epsilon: match family {
                Family::GptNeox => fields.number("layer_norm_eps", Some(1e-5))?,
                Family::Llama | Family::Qwen2 => fields.number("rms_norm_eps", Some(1e-6))?,
            },
            rope,
            attention_bias: family == Family::Qwen2 || fields.flag("attention_bias", neox)?,
            mlp_bias: neox || fields.flag("mlp_bias", false)?,
            parallel_residual: neox && fields.flag("use_parallel_residual", true)?,
            tied: fields.flag("tie_word_embeddings", false)?,
            init_deviation: fields.number("initializer_range", Some(0.02))?,
            json,
        })
    }

    /// Writes `config.json` in `folder`, for weights of the type that PyTorch calls `dtype`.
    pub fn write(&self, folder: &Path, dtype: &str) -> Result<()> {
        let (mut json, path) = (self.json.clone(), folder.join("config.json"));
        json["dtype"] = dtype.into();
        json["torch_dtype"] = dtype.into();
        Ok(fs::write(&path, format!("{json:#}\n")).in_file(&path)?)
    }

    /// The length of a token's hidden vector.
    pub fn width(&self) -> usize {
        self.width
    }

    /// The number of ids that the model embeds and predicts.
    pub fn vocabulary_size(&self) -> usize {
        self.vocabulary
    }

    /// Whether it has a backward pass. Qwen2 has none.
    pub fn is_trainable(&self) -> bool {
        self.family != Family::Qwen2
    }

    /// The longest row that it was made for.
    pub(crate) fn positions(&self) -> usize {
        self.rope.positions
    }

    /// The token that ends a text, if the config names just one.
    pub(crate) fn end_of_text(&self) -> Option<u32> {
        Some(self.json["eos_token_id"].as_u64().filter(|&id| id < self.vocabulary as u64)? as u32)
    }

    /// The number of weights.
    pub fn parameter_count(&self) -> usize {
        self.layout().iter().map(|slot| slot.shape().iter().product::<usize>()).sum()
    }

    /// The same architecture with at most `layers` layers, to try out what a large one costs.
    pub fn shortened(&self, layers: usize) -> Self {
        let mut short = Self { layers: self.layers.min(layers), ..self.clone() };
        short.json["num_hidden_layers"] = short.layers.into();
        short
    }

    /// A peak learning rate for pretraining: 3e-3 at width 64, falling with the ¾ power of the
    /// width, which is close to the rates of the Pythia suite. It has three digits.
    pub fn default_learning_rate(&self) -> f64 {
        let rate = 3e-3 * (64.0 / self.width.max(64) as f64).powf(0.75);
        format!("{rate:.2e}").parse().unwrap_or(rate)
    }
}
