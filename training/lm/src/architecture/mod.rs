//! What a model is made of, in terms that name no family.

mod fields;
mod layout;
mod rope;

use tokensift_kernels::{Activation, AttentionOptions, Heads};

pub(crate) use self::fields::{Fields, USUAL_SIZES};
pub(crate) use self::layout::{EMBEDDING, HEAD, Norms, Qkv, Slot, TensorNames};
pub(crate) use self::rope::Rope;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Norm {
    Layer,
    Rms,
    /// Gemma's RMSNorm, whose gain is stored less 1.
    RmsFromOne,
}

/// What a model computes from its last hidden states.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Head {
    /// The next token, as a causal language model.
    Tokens,
    /// This many logits for a row, as a sequence classifier.
    Classes(usize),
    /// Nothing: the hidden states are its result.
    None,
}

#[derive(Clone, Debug)]
pub(crate) struct Architecture {
    pub vocabulary: usize,
    pub width: usize,
    pub layers: usize,
    pub heads: Heads,
    pub mlp_width: usize,
    pub gated_mlp: bool,
    pub activation: Activation,
    pub norm: Norm,
    pub norm_epsilon: f64,
    pub rope: Rope,
    /// The line of a learned position table that a row's first token takes.
    pub first_position: usize,
    /// The lines of BERT's table of segments. All tokens take the first.
    pub token_types: usize,
    pub embedding_scale: Option<f64>,
    /// Those of every layer, apart from its window.
    pub attention: AttentionOptions,
    /// The sliding window of each layer. It may end early.
    pub windows: Vec<Option<usize>>,
    /// The entries that the norms of queries and of keys take together, if it has those norms.
    pub qk_norm_widths: [usize; 2],
    pub logit_softcap: Option<f64>,
    pub qkv_bias: bool,
    /// Of attention's output projection.
    pub out_bias: bool,
    pub mlp_bias: bool,
    /// Whether attention and the feed-forward layer read the same input.
    pub parallel_residual: bool,
    pub tied: bool,
    pub init_deviation: f64,
    pub tensors: &'static TensorNames,
    pub output: Head,
}

impl Architecture {
    /// The simplest architecture of these sizes: causal and without biases, with RMSNorm and an
    /// ungated MLP. A family states how it differs.
    pub fn plain(
        config: Fields,
        [width, layers]: [&str; 2],
        heads: Heads,
        mlp_width: usize,
        rope: Rope,
        tensors: &'static TensorNames,
    ) -> Result<Self, String> {
        Ok(Self {
            vocabulary: config.size("vocab_size", None)?,
            width: config.size(width, None)?,
            layers: config.size(layers, None)?,
            heads,
            mlp_width,
            gated_mlp: false,
            activation: Activation::Gelu,
            norm: Norm::Rms,
            norm_epsilon: 1e-6,
            rope,
            first_position: 0,
            token_types: 0,
            embedding_scale: None,
            attention: AttentionOptions::default(),
            windows: Vec::new(),
            qk_norm_widths: [heads.size; 2],
            logit_softcap: None,
            qkv_bias: false,
            out_bias: false,
            mlp_bias: false,
            parallel_residual: false,
            tied: config.flag("tie_word_embeddings", false)?,
            init_deviation: config.number("initializer_range", Some(0.02))?,
            tensors,
            output: Head::Tokens,
        })
    }

    /// The same with LayerNorm, and a bias in every linear layer.
    pub fn with_biases(self, norm_epsilon: f64) -> Self {
        Self {
            norm: Norm::Layer,
            norm_epsilon,
            qkv_bias: true,
            out_bias: true,
            mlp_bias: true,
            ..self
        }
    }

    pub fn attention_in(&self, layer: usize) -> AttentionOptions {
        let mut options = self.attention;
        options.window = self.windows.get(layer).copied().flatten();
        options
    }

    /// The name of the output layer's matrix.
    pub fn head(&self) -> &'static str {
        if self.tied { EMBEDDING } else { HEAD }
    }

    /// Roughly the bytes per token that a forward pass holds for the backward pass.
    pub fn activation_bytes(&self) -> usize {
        let per_layer = 6 * self.width + self.heads.projected_width() + 3 * self.mlp_width;
        self.layers * per_layer * size_of::<f32>()
    }

    /// Whether the parameter `name` is the matrix of a layer, or of the output layer.
    pub fn multiplies_by(&self, name: &str, tensor: &candle_core::Tensor) -> bool {
        let is_output = self.output == Head::Tokens && name == self.head();
        is_output || (name.starts_with("layers.") && tensor.rank() == 2)
    }
}
