//! The score model: a language model's trunk, then mean pooling, one linear unit and a sigmoid.

use std::path::Path;

use candle_core::{DType, Device, Tensor};
use tokensift_bilevel::{Bound, Params};
use tokensift_kernels::{Kernels, Value};
use tokensift_lm::{Batch, Config, Model, Result};

use crate::{Scorer, Scores};

const FILE: &str = "scorer.safetensors";
const WEIGHT: &str = "score.weight";
const BIAS: &str = "score.bias";

/// Maps a row to its influence score, between 0 and 1.
#[derive(Clone, Debug)]
pub struct ScoreModel {
    /// Has the score head's weights in place of an output layer.
    trunk: Model,
}

impl ScoreModel {
    /// Copies the trunk of `proxy`. The head starts at zero, so every row starts at one half.
    pub fn new(proxy: &Model) -> Result<Self> {
        let zeros = |shape: &[usize]| Tensor::zeros(shape, DType::F32, proxy.device());
        let head =
            [(WEIGHT.into(), zeros(&[1, proxy.config().width()])?), (BIAS.into(), zeros(&[1])?)];
        Ok(Self { trunk: proxy.with_params(proxy.trunk_params().chain(head).collect()) })
    }

    /// Reads what [`ScoreModel::save`] wrote.
    pub fn load(folder: &Path, device: &Device) -> Result<Self> {
        let config = Config::read(&folder.join("config.json"))?;
        Ok(Self { trunk: Model::from_parts(config, Params::load(&folder.join(FILE), device)?) })
    }

    /// Writes `config.json` and `scorer.safetensors` into `folder`.
    pub fn save(&self, folder: &Path) -> Result<()> {
        self.trunk.config().write(folder, "float32")?;
        Ok(self.params().save(&folder.join(FILE))?)
    }

    pub(super) fn params(&self) -> &Params {
        self.trunk.params()
    }

    pub(super) fn params_mut(&mut self) -> &mut Params {
        self.trunk.params_mut()
    }

    fn forward(&self, weights: &Bound, batch: &Batch) -> Result<Value> {
        let pooled =
            Kernels::Fused.mean_pool(&self.trunk.hidden(weights, batch)?, batch.bounds())?; // [rows, width]
        let logits =
            Kernels::Fused.linear(&pooled, weights.get(WEIGHT)?, Some(weights.get(BIAS)?))?; // [rows, 1]
        let sigmoid =
            |x: &[Tensor]| (x[0].to_dtype(DType::F64)? * 0.5)?.tanh()?.affine(0.5, 0.5)?.squeeze(1);
        Ok(Value::formula(&[&logits], sigmoid)?)
    }

    /// The gradient of Σᵢ `slopes[i]` · hᵢ.
    pub(super) fn gradient(&self, batch: &Batch, mut slopes: &[f64]) -> Result<Params> {
        let mut total = self.params().scale(0.0)?;
        for (_, piece) in self.trunk.passes(batch) {
            let (own, later) = slopes.split_at(piece.ids().len());
            let (own, weights) =
                (Tensor::new(own, self.trunk.device())?, self.params().variables());
            let weighted = Value::formula(&[&self.forward(&weights, &piece)?], move |scores| {
                &scores[0] * &own
            })?;
            total = total.combine(1.0, &weights.gradient(&weighted)?, 1.0)?;
            slopes = later;
        }
        Ok(total)
    }
}

impl Scorer for ScoreModel {
    fn score(&self, batch: &Batch) -> Result<Scores> {
        let mut rows = Vec::with_capacity(batch.ids().len());
        for (_, piece) in self.trunk.passes(batch) {
            rows.extend(
                self.forward(&self.params().constants(), &piece)?.tensor().to_vec1::<f64>()?,
            );
        }
        Ok(Scores::of_rows(rows))
    }
}
