//! The forward pass of both families.

use candle_core::Result;
use tokensift_bilevel::Bound;
use tokensift_kernels::{Kernels, Rotary, Value};

use crate::config::Family;
use crate::layout::{EMBEDDING, HEAD};
use crate::{Batch, Config};

impl Config {
    /// Everything before the output layer: `[tokens, width]`, after the last norm. With `recompute`,
    /// no layer keeps its activations.
    pub(crate) fn trunk(
        &self,
        kernels: Kernels,
        weights: &Bound,
        batch: &Batch,
        recompute: bool,
    ) -> Result<Value> {
        let rotary = self.rope.table(batch.rows().map(|row| row.len()).max().unwrap_or(0))?;
        let pass = Pass { config: self, kernels, weights, bounds: batch.bounds(), rotary: &rotary };
        let block = if recompute { Pass::recomputed_block } else { Pass::block };
        let embedded = kernels.embedding(weights.get(EMBEDDING)?, batch.tokens())?;
        let last = (0..self.layers).try_fold(embedded, |x, layer| block(&pass, &x, layer))?;
        pass.norm(&last, "final_norm")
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
    bounds: &'a [usize],
    rotary: &'a Rotary,
}

impl Pass<'_> {
    fn recomputed_block(&self, x: &Value, layer: usize) -> Result<Value> {
        let prefix = format!("layers.{layer}.");
        let own = self.weights.iter().filter(|(name, _)| name.starts_with(&prefix));
        let (names, mut inputs): (Vec<String>, Vec<&Value>) =
            own.map(|(name, value)| (name.into(), value)).unzip();
        inputs.push(x);
        let (config, bounds, rotary) =
            (self.config.clone(), self.bounds.to_vec(), self.rotary.clone());
        let kernels = self.kernels;
        Value::recomputed(&inputs, move |inputs| {
            let weights = &names.iter().cloned().zip(inputs.iter().cloned()).collect();
            let pass = Pass { config: &config, kernels, weights, bounds: &bounds, rotary: &rotary };
            pass.block(&inputs[names.len()], layer)
        })
    }

    fn block(&self, x: &Value, layer: usize) -> Result<Value> {
        let (config, kernels) = (self.config, self.kernels);
        let name = |part: &str| format!("layers.{layer}.{part}");

        let projected = self.linear(&self.norm(x, &name("attention_norm"))?, &name("qkv"))?;
        let mixed = kernels.attention(&projected, self.bounds, config.heads, self.rotary)?;
        let attended = kernels.add(x, &self.linear(&mixed, &name("attention_out"))?)?;

        let input = if config.parallel_residual { x } else { &attended };
        let wide = self.linear(&self.norm(input, &name("mlp_norm"))?, &name("up"))?;
        let active = match config.family {
            Family::GptNeox => kernels.activate(&wide, config.activation)?,
            Family::Llama => kernels.gate(&wide, config.activation)?,
        };
        kernels.add(&attended, &self.linear(&active, &name("down"))?)
    }

    fn weight_and_bias(&self, layer: &str) -> Result<(&Value, Option<&Value>)> {
        Ok((
            self.weights.get(&format!("{layer}.weight"))?,
            self.weights.find(&format!("{layer}.bias")),
        ))
    }

    fn linear(&self, x: &Value, layer: &str) -> Result<Value> {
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
