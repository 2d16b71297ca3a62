//! The forward pass that all families share. An encoder differs only in its attention and its norms.

use std::collections::HashMap;

use candle_core::{Result, Tensor};
use tokensift_bilevel::BoundParams;
use tokensift_kernels::{Fusion, Kernels, Packed, Rotary, Value};

use crate::architecture::{Architecture, EMBEDDING, Norm, Norms};
use crate::dropout::DropoutLayer;
use crate::{Batch, Dropout};

/// Takes the place of every linear layer in the blocks. It is given a layer's name and input.
pub type Affine<'a> = &'a dyn Fn(&str, &Value) -> Result<Value>;

/// Everything before the output layer.
pub(crate) struct Decoder<'a> {
    pub architecture: &'a Architecture,
    pub kernels: Kernels,
    pub weights: &'a BoundParams,
    pub dropout: Option<&'a Dropout>,
    pub affine: Option<Affine<'a>>,
    /// Matrices that take the place of those in `weights`.
    pub packed: Option<&'a HashMap<String, Packed>>,
    /// The only tokens whose hidden states are wanted. The others leave after the last attention.
    pub outputs: Option<&'a [u32]>,
}

impl<'a> Decoder<'a> {
    pub fn new(architecture: &'a Architecture, kernels: Kernels, weights: &'a BoundParams) -> Self {
        Self {
            architecture,
            kernels,
            weights,
            dropout: None,
            affine: None,
            packed: None,
            outputs: None,
        }
    }

    /// The hidden states after the last norm: `[tokens, width]`. `checkpoint` turns on activation
    /// checkpointing, which does not go with `affine`.
    pub fn hidden(&self, batch: &Batch, checkpoint: bool) -> Result<Value> {
        let rotary = self.architecture.rope.table(batch.longest_row())?;
        let positions = batch.rows().flat_map(|row| 0..row.len());
        self.run(batch.tokens(), positions, |x, layer| match checkpoint {
            true => self.checkpointed_block(x, layer, batch.bounds(), &rotary),
            false => {
                self.block(x, layer, |qkv| self.attention(qkv, layer, batch.bounds(), &rotary))
            }
        })
    }

    pub fn attention(
        &self,
        qkv: &Value,
        layer: usize,
        bounds: &[usize],
        rotary: &Rotary,
    ) -> Result<Value> {
        let options = self.architecture.attention_in(layer);
        self.kernels.attention_with(qkv, bounds, self.architecture.heads, rotary, options)
    }

    /// The embedding of `tokens` at `positions`, then `block` for each layer, then the last norm.
    pub fn run(
        &self,
        tokens: &[u32],
        positions: impl Iterator<Item = usize>,
        mut block: impl FnMut(&Value, usize) -> Result<Value>,
    ) -> Result<Value> {
        let embedded = self.drop(self.embed(tokens, positions)?, DropoutLayer::Embedding, 0)?;
        let last = (0..self.architecture.layers).try_fold(embedded, |x, layer| block(&x, layer))?;
        let last = self.norm(&last, self.architecture.tensors.final_norm, "final_norm")?;
        self.drop(last, DropoutLayer::Output, 0)
    }

    fn embed(&self, tokens: &[u32], positions: impl Iterator<Item = usize>) -> Result<Value> {
        let Self { architecture, kernels, weights, .. } = *self;
        let mut x = kernels.embedding(weights.get(EMBEDDING)?, tokens)?;
        if let Some(scale) = architecture.embedding_scale {
            x = Value::formula(&[&x], move |x| &x[0] * scale)?;
        }
        if architecture.tensors.token_types.is_some() {
            x = kernels.add(
                &x,
                &kernels.embedding(weights.get("token_types")?, &vec![0; tokens.len()])?,
            )?;
        }
        if architecture.tensors.positions.is_some() {
            let lines =
                Vec::from_iter(positions.map(|at| (architecture.first_position + at) as u32));
            x = kernels.add(&x, &kernels.embedding(weights.get("positions")?, &lines)?)?;
        }
        self.norm(&x, architecture.tensors.embedding_norm, "embedding_norm")
    }

    fn drop(&self, x: Value, at: DropoutLayer, layer: usize) -> Result<Value> {
        self.dropout.map_or(Ok(x.clone()), |dropout| dropout.apply(self.kernels, &x, at, layer))
    }

    fn checkpointed_block(
        &self,
        x: &Value,
        layer: usize,
        bounds: &[usize],
        rotary: &Rotary,
    ) -> Result<Value> {
        let prefix = format!("layers.{layer}.");
        let own = self.weights.iter().filter(|(name, _)| name.starts_with(&prefix));
        let (names, mut inputs): (Vec<String>, Vec<&Value>) =
            own.map(|(name, value)| (name.into(), value)).unzip();
        inputs.push(x);
        let kernels = self.kernels;
        let held =
            (self.architecture.clone(), self.dropout.cloned(), bounds.to_vec(), rotary.clone());
        Value::recomputed(&inputs, move |inputs| {
            let (architecture, dropout, bounds, rotary) = &held;
            let weights = &names.iter().cloned().zip(inputs.iter().cloned()).collect();
            let own = Decoder {
                dropout: dropout.as_ref(),
                ..Decoder::new(architecture, kernels, weights)
            };
            own.block(&inputs[names.len()], layer, |qkv| own.attention(qkv, layer, bounds, rotary))
        })
    }

    /// One layer, with `attend` as its attention over the projected queries, keys and values.
    pub fn block(
        &self,
        x: &Value,
        layer: usize,
        attend: impl FnOnce(&Value) -> Result<Value>,
    ) -> Result<Value> {
        let Self { architecture, kernels, .. } = *self;
        let names = architecture.tensors;
        let name = |part: &str| format!("layers.{layer}.{part}");
        let wanted = |x: &Value| match self.outputs.filter(|_| layer + 1 == architecture.layers) {
            Some(lines) => kernels.embedding(x, lines),
            None => Ok(x.clone()),
        };
        // Adds the output of a branch's last linear layer to the residual stream.
        let rejoin = |stream: &Value,
                      (y, linear, fusion): (&Value, &str, Fusion),
                      branch,
                      norms: &Norms,
                      at| {
            let sum = if norms.output.is_none() && self.dropout.is_none() {
                self.linear(y, &name(linear), fusion.onto(stream))?
            } else {
                let y = self.linear(y, &name(linear), fusion)?;
                let y = self.norm(&y, norms.output, &name(&format!("{branch}_output_norm")))?;
                kernels.add(stream, &self.drop(y, at, layer)?)?
            };
            self.norm(&sum, norms.sum, &name(&format!("{branch}_sum_norm")))
        };
        let alone = Fusion::default();

        let normed = self.norm(x, names.attention_norms.input, &name("attention_norm"))?;
        let projected =
            self.norm_queries_and_keys(self.linear(&normed, &name("qkv"), alone)?, layer)?;
        let mixed = (&wanted(&attend(&projected)?)?, "attention_out", alone);
        let x = &wanted(x)?;
        let attended =
            rejoin(x, mixed, "attention", &names.attention_norms, DropoutLayer::Attention)?;

        let input = if architecture.parallel_residual { x } else { &attended };
        let normed = self.norm(input, names.mlp_norms.input, &name("mlp_norm"))?;
        let wide = self.linear(&normed, &name("up"), alone)?;
        let active = (&wide, "down", alone.after(architecture.activation, architecture.gated_mlp));
        rejoin(&attended, active, "mlp", &names.mlp_norms, DropoutLayer::Mlp)
    }

    /// QK-norm, in the families that have it.
    fn norm_queries_and_keys(&self, projected: Value, layer: usize) -> Result<Value> {
        let Architecture { heads, qk_norm_widths, tensors, .. } = *self.architecture;
        let Some(modules) = tensors.qk_norms else { return Ok(projected) };
        let tokens = projected.tensor().dim(0)?;
        let [queries, keys] = [heads.queries, heads.keys].map(|count| count * heads.size);
        let columns = |first, count| {
            Value::formula(&[&projected], move |x| x[0].narrow(1, first, count)?.contiguous())
        };
        let normed = |which: usize, name: &str, x: Value| {
            let groups = x.with_lines(x.tensor().elem_count() / qk_norm_widths[which])?;
            self.norm(&groups, Some(modules[which]), &format!("layers.{layer}.{name}"))?
                .with_lines(tokens)
        };
        let q = normed(0, "query_norm", columns(0, queries)?)?;
        let k = normed(1, "key_norm", columns(queries, keys)?)?;
        Value::formula(&[&q, &k, &columns(queries + keys, keys)?], |parts| Tensor::cat(parts, 1))
    }

    fn linear(&self, x: &Value, layer: &str, fusion: Fusion) -> Result<Value> {
        if let Some(affine) = self.affine {
            return fusion.around(self.kernels, x, |x| affine(layer, x));
        }
        let name = format!("{layer}.weight");
        let bias = self.weights.find(&format!("{layer}.bias"));
        match self.packed.and_then(|packed| packed.get(&name)) {
            Some(weight) => self.kernels.packed_linear(x, weight, bias, fusion),
            None => self.kernels.linear_with(x, self.weights.get(&name)?, bias, fusion),
        }
    }

    /// The norm `layer`, if the family has a `module` for it.
    fn norm(&self, x: &Value, module: Option<&str>, layer: &str) -> Result<Value> {
        let get = |part: &str| self.weights.get(&format!("{layer}.{part}"));
        let epsilon = self.architecture.norm_epsilon;
        match self.architecture.norm {
            _ if module.is_none() => Ok(x.clone()),
            Norm::Layer => self.kernels.layer_norm(x, get("weight")?, get("bias")?, epsilon),
            Norm::Rms | Norm::RmsFromOne => self.kernels.rms_norm(x, get("weight")?, epsilon),
        }
    }
}
