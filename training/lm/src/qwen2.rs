//! The trunk of Qwen2, which is candle-transformers'. It has no backward pass, so it only scores.

use std::collections::HashMap;

use candle_core::{DType, Result, Tensor};
use candle_nn::{Activation, VarBuilder};
use candle_transformers::models::qwen2;

use crate::layout::HEAD;
use crate::{Batch, Model};

/// A trunk that remembers the row so far. A clone shares the weights.
#[derive(Clone)]
pub(crate) struct Qwen2 {
    trunk: qwen2::Model,
    length: usize,
}

impl Qwen2 {
    /// Wraps the weights of `model` without copying them, for rows of up to `positions` tokens.
    pub fn new(model: &Model, positions: usize) -> Result<Self> {
        let (own, mut tensors) = (model.config(), HashMap::new());
        for slot in own.layout().into_iter().filter(|slot| slot.name != HEAD) {
            tensors.extend(slot.split(model.params().get(&slot.name)?)?);
        }
        let config = qwen2::Config {
            vocab_size: own.vocabulary,
            hidden_size: own.width,
            intermediate_size: own.mlp_width,
            num_hidden_layers: own.layers,
            num_attention_heads: own.heads.queries,
            num_key_value_heads: own.heads.keys,
            max_position_embeddings: positions,
            // It applies the window whatever the flag says.
            sliding_window: positions,
            use_sliding_window: false,
            max_window_layers: own.layers,
            tie_word_embeddings: own.tied,
            rope_theta: own.rope.base,
            rms_norm_eps: own.norm_epsilon,
            hidden_act: Activation::Silu,
        };
        let weights = VarBuilder::from_tensors(tensors, DType::F32, model.device());
        Ok(Self { trunk: qwen2::Model::new(&config, weights)?, length: 0 })
    }

    /// The last hidden states of `batch`: `[tokens, width]`.
    pub fn hidden(model: &Model, batch: &Batch) -> Result<Tensor> {
        let empty = Self::new(model, batch.rows().map(|row| row.len()).max().unwrap_or(1))?;
        let rows = batch.rows().map(|row| empty.clone().extend(model, &batch.tokens()[row]));
        Tensor::cat(&rows.collect::<Result<Vec<_>>>()?, 0)
    }

    /// The last hidden states of `tokens`, which follow those that it has seen.
    pub fn extend(&mut self, model: &Model, tokens: &[u32]) -> Result<Tensor> {
        let ids = Tensor::from_slice(tokens, (1, tokens.len()), model.device())?;
        self.length += tokens.len();
        self.trunk.forward(&ids, self.length - tokens.len(), None)?.squeeze(0)
    }
}
