//! The forward pass of GPT-NeoX and Llama.

use candle_core::{Result, Tensor};
use tokensift_bilevel::{Bound, Params};
use tokensift_kernels::{Kernels, Rotary, Value};

use crate::config::Family;
use crate::dropout::Site;
use crate::layout::{EMBEDDING, HEAD};
use crate::{Batch, Config, Dropout};

/// Takes the place of every linear layer in the blocks. It is given a layer's name and input.
pub type Affine<'a> = &'a dyn Fn(&str, &Value) -> Result<Value>;

impl Config {
    /// Everything before the output layer: `[tokens, width]`, after the last norm. With `recompute`,
    /// no layer keeps its activations, which does not go with `affine`.
    pub(crate) fn trunk(
        &self,
        kernels: Kernels,
        weights: &Bound,
        batch: &Batch,
        recompute: bool,
        dropout: Option<&Dropout>,
        affine: Option<Affine>,
    ) -> Result<Value> {
        let rotary = self.rope.table(batch.rows().map(|row| row.len()).max().unwrap_or(0))?;
        let (pass, heads) = (Pass { config: self, kernels, weights, dropout, affine }, self.heads);
        pass.run(batch.tokens(), |x, layer| match recompute {
            true => pass.recomputed_block(x, layer, batch.bounds(), &rotary),
            false => pass.block(x, layer, |projected| {
                kernels.attention(projected, batch.bounds(), heads, &rotary)
            }),
        })
    }

    /// The trunk without gradients, where `attend` is given each layer's number and attention's input.
    pub(crate) fn trunk_with(
        &self,
        params: &Params,
        tokens: &[u32],
        mut attend: impl FnMut(usize, &Value) -> Result<Value>,
    ) -> Result<Tensor> {
        let pass = Pass {
            config: self,
            kernels: Kernels::FUSED,
            weights: &params.constants(),
            dropout: None,
            affine: None,
        };
        let hidden = pass
            .run(tokens, |x, layer| pass.block(x, layer, |projected| attend(layer, projected)))?;
        Ok(hidden.tensor().clone())
    }

    /// The name of the output layer's matrix.
    pub(crate) fn head(&self) -> &'static str {
        if self.tied { EMBEDDING } else { HEAD }
    }

    /// Roughly the bytes per token that a forward pass holds for the backward pass.
    pub(crate) fn activation_bytes(&self) -> usize {
        self.layers
            * (6 * self.width + self.heads.projected_width() + 3 * self.mlp_width)
            * size_of::<f32>()
    }
}

struct Pass<'a> {
    config: &'a Config,
    kernels: Kernels,
    weights: &'a Bound,
    dropout: Option<&'a Dropout>,
    affine: Option<Affine<'a>>,
}

impl Pass<'_> {
    fn run(
        &self,
        tokens: &[u32],
        mut block: impl FnMut(&Value, usize) -> Result<Value>,
    ) -> Result<Value> {
        let embedded = self.kernels.embedding(self.weights.get(EMBEDDING)?, tokens)?;
        let embedded = self.drop(embedded, Site::Embedding, 0)?;
        let last = (0..self.config.layers).try_fold(embedded, |x, layer| block(&x, layer))?;
        self.drop(self.norm(&last, "final_norm")?, Site::Output, 0)
    }

    fn drop(&self, x: Value, site: Site, layer: usize) -> Result<Value> {
        self.dropout.map_or(Ok(x.clone()), |dropout| dropout.apply(self.kernels, &x, site, layer))
    }

    fn recomputed_block(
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
        let (config, bounds, rotary) = (self.config.clone(), bounds.to_vec(), rotary.clone());
        let (kernels, dropout) = (self.kernels, self.dropout.cloned());
        Value::recomputed(&inputs, move |inputs| {
            let weights = &names.iter().cloned().zip(inputs.iter().cloned()).collect();
            let pass =
                Pass { config: &config, kernels, weights, dropout: dropout.as_ref(), affine: None };
            pass.block(&inputs[names.len()], layer, |projected| {
                kernels.attention(projected, &bounds, config.heads, &rotary)
            })
        })
    }

    fn block(
        &self,
        x: &Value,
        layer: usize,
        attend: impl FnOnce(&Value) -> Result<Value>,
    ) -> Result<Value> {
        let (config, kernels) = (self.config, self.kernels);
        let name = |part: &str| format!("layers.{layer}.{part}");

        let projected = self.linear(&self.norm(x, &name("attention_norm"))?, &name("qkv"))?;
        let mixed = attend(&projected)?;
        let attended = self.linear(&mixed, &name("attention_out"))?;
        let attended = kernels.add(x, &self.drop(attended, Site::Attention, layer)?)?;

        let input = if config.parallel_residual { x } else { &attended };
        let wide = self.linear(&self.norm(input, &name("mlp_norm"))?, &name("up"))?;
        let active = match config.family {
            Family::GptNeox => kernels.activate(&wide, config.activation)?,
            Family::Llama | Family::Qwen2 => kernels.gate(&wide, config.activation)?,
        };
        kernels.add(&attended, &self.drop(self.linear(&active, &name("down"))?, Site::Mlp, layer)?)
    }

    fn weight_and_bias(&self, layer: &str) -> Result<(&Value, Option<&Value>)> {
        Ok((
            self.weights.get(&format!("{layer}.weight"))?,
            self.weights.find(&format!("{layer}.bias")),
        ))
    }

    fn linear(&self, x: &Value, layer: &str) -> Result<Value> {
        if let Some(affine) = self.affine {
            return affine(layer, x);
        }
        let (weight, bias) = self.weight_and_bias(layer)?;
        self.kernels.linear(x, weight, bias)
    }

    fn norm(&self, x: &Value, layer: &str) -> Result<Value> {
        match self.weight_and_bias(layer)? {
            (weight, Some(bias)) => {
                self.kernels.layer_norm(x, weight, bias, self.config.norm_epsilon)
            }
            (weight, None) => self.kernels.rms_norm(x, weight, self.config.norm_epsilon),
        }
    }
}
