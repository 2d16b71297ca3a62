//! Best-response layers (equations 10, 11, 61 and 62), and the plain ones that they stand in for.
//!
//! ```text
//! Ŵ(λ) = W_elem + (V·λ) ⊙ W_hyper,    b̂(λ) = b_elem + (C·λ) ⊙ b_hyper,    one factor for each output
//! ```
//!
//! A layer that responds has `W_elem` and `W_hyper` stacked in its `weight`, likewise its `bias`, and
//! `V` and `C` stacked in its `gates`. So both halves are one product, and each example can have its own λ.

use candle_core::{Result, Tensor};
use tokensift_bilevel::{BoundParams, Params, normal};
use tokensift_datasets::generator;
use tokensift_kernels::{Kernels, Plane, Value};

/// The two tables with a row for each token. Their factors are for the columns, so they can be tied.
pub(super) const EMBEDDING: &str = "embedding";
pub(super) const HEAD: &str = "head";
const GATE_DEVIATION: f64 = 0.01;
const FUSED: Kernels = Kernels::FUSED;

/// The dimension of a layer's weight along which its factors lie.
fn outputs_of(layer: &str) -> usize {
    usize::from(layer == EMBEDDING || layer == HEAD)
}

/// `plain` with every matrix called `LAYER.weight` responding to `count` hyperparameters, and with
/// `tables` a transformer's embedding and output layer too.
pub(super) fn responsive(plain: &Params, count: usize, tables: bool, seed: u64) -> Result<Params> {
    let mut weights = plain.clone();
    for (name, weight) in plain.iter().filter(|(_, tensor)| tensor.rank() == 2) {
        let table = (tables && [EMBEDDING, HEAD].contains(&name)).then_some(name);
        let Some(layer) = name.strip_suffix(".weight").or(table) else { continue };
        let (mut random, along) = (generator(seed, "response", &[]), outputs_of(layer));
        random.set_stream(weights.iter().count() as u64);
        let mut draw =
            |shape: &[usize], deviation| normal(shape, deviation, &mut random, weight.device());
        let deviation = f64::from(weight.sqr()?.mean_all()?.sqrt()?.to_scalar::<f32>()?);
        let stacked = Tensor::cat(&[weight, &draw(weight.dims(), deviation)?], along)?;
        weights.set(name, stacked.contiguous()?);
        let (mut gated, bias) = (weight.dim(along)?, format!("{layer}.bias"));
        if let Ok(own) = plain.get(&bias) {
            weights.set(&bias, Tensor::cat(&[own, &draw(own.dims(), deviation)?], 0)?);
            gated *= 2;
        }
        weights.set(&format!("{layer}.gates"), draw(&[gated, count], GATE_DEVIATION)?);
    }
    Ok(weights)
}

/// The plain network that `weights` are at `lambda`, which is `[1, hyperparameters]`.
pub(super) fn folded(weights: &Params, lambda: &Tensor) -> Result<Params> {
    let fold = |(name, tensor): (&str, &Tensor)| {
        let (layer, part) = name.rsplit_once('.').unwrap_or((name, ""));
        let Ok(gates) = weights.get(&format!("{layer}.gates")) else {
            return Ok((name.into(), tensor.clone()));
        };
        let (factors, along) = (gates.matmul(&lambda.t()?)?, outputs_of(layer));
        let (halves, outputs) = (tensor.chunk(2, along)?, tensor.dim(along)? / 2);
        let factors = match (part, along) {
            ("bias", _) => factors.narrow(0, outputs, outputs)?.squeeze(1)?,
            (_, 0) => factors.narrow(0, 0, outputs)?,
            _ => factors.t()?,
        };
        Ok((name.into(), (&halves[0] + halves[1].broadcast_mul(&factors)?)?.contiguous()?))
    };
    weights.iter().filter(|(name, _)| !name.ends_with(".gates")).map(fold).collect()
}

/// The layers of one forward pass. Every input has the examples' rows, one example after the other.
pub struct Layers {
    pub(super) weights: BoundParams,
    /// What layers respond to, `[examples, hyperparameters]`. `None` in a plain network.
    pub(super) lambda: Option<Value>,
}

/// The row offsets of `examples` examples that share `lines` rows equally.
pub(super) fn even(lines: usize, examples: usize) -> Vec<usize> {
    (0..=examples).map(|example| example * (lines / examples)).collect()
}

impl Layers {
    pub(super) fn plain(weights: &Params) -> Self {
        Self { weights: weights.constants(), lambda: None }
    }

    pub(super) fn weight(&self, layer: &str) -> Result<&Value> {
        self.weights.get(&format!("{layer}.weight"))
    }

    fn gates(&self, layer: &str) -> Result<Option<Value>> {
        let gates =
            |lambda| FUSED.linear(lambda, self.weights.get(&format!("{layer}.gates"))?, None);
        self.lambda.as_ref().map(gates).transpose()
    }

    /// Example `i` has the rows `bounds[i]..bounds[i + 1]`.
    pub(super) fn linear(&self, layer: &str, x: &Value, bounds: &[usize]) -> Result<Value> {
        let (weight, bias) = (self.weight(layer)?, self.weights.find(&format!("{layer}.bias")));
        match self.gates(layer)? {
            Some(gates) => FUSED.respond(&FUSED.linear(x, weight, None)?, &gates, bias, bounds),
            None => FUSED.linear(x, weight, bias),
        }
    }

    /// With a 3 × 3 kernel, on images of the size `plane`.
    pub(super) fn convolution(
        &self,
        layer: &str,
        x: &Value,
        plane: Plane,
        stride: usize,
    ) -> Result<Value> {
        let windows = FUSED.windows(x, plane, stride)?;
        let examples = x.tensor().dim(0)? / plane.pixels();
        self.linear(layer, &windows, &even(windows.tensor().dim(0)?, examples))
    }

    /// Whether `layer` responds in this pass.
    pub(super) fn responds(&self, layer: &str) -> bool {
        self.weights.find(&format!("{layer}.gates")).is_some()
    }

    /// `[x, (V·λ) ⊙ x]`, whose product with the stacked `table` is that of `x` with Ŵ(λ). So an output
    /// layer stays one product, which is fused with its loss.
    pub(super) fn widened(&self, table: &str, x: Value, bounds: &[usize]) -> Result<Value> {
        let Some(gates) = self.gates(table)? else { return Ok(x) };
        let examples =
            bounds.windows(2).zip(0..).flat_map(|(row, example)| vec![example; row[1] - row[0]]);
        let factors = FUSED.embedding(&gates, &Vec::from_iter(examples))?;
        Value::formula(&[&x, &factors], |own| {
            Tensor::cat(&[&own[0], &(&own[0] * &own[1])?], 1)?.contiguous()
        })
    }

    pub(super) fn embedding(&self, ids: &[u32], bounds: &[usize]) -> Result<Value> {
        let table = self.weights.find(EMBEDDING).map_or_else(|| self.weight(EMBEDDING), Ok)?;
        let found = FUSED.embedding(table, ids)?;
        self.gates(EMBEDDING)?
            .map_or(Ok(found.clone()), |gates| FUSED.respond(&found, &gates, None, bounds))
    }

    /// The outputs and the next state of the LSTM whose matrices are the layers `LAYER.input` and
    /// `LAYER.recurrent`. `recurrent` stands in for the weight of the latter, after any DropConnect.
    pub(super) fn lstm(
        &self,
        layer: &str,
        x: &Value,
        recurrent: &Value,
        state: &Tensor,
    ) -> Result<(Value, Tensor)> {
        let x =
            self.linear(&format!("{layer}.input"), x, &even(x.tensor().dim(0)?, state.dim(0)?))?;
        FUSED.lstm(&x, recurrent, self.gates(&format!("{layer}.recurrent"))?.as_ref(), state)
    }
}
