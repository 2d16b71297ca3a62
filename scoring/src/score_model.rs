//! The score model: a language model's trunk, then mean pooling, one linear unit and a sigmoid.

use std::path::Path;

use candle_core::{DType, Device, Tensor};
use tokensift_bilevel::{BoundParams, Params, Ranks};
use tokensift_kernels::{Kernels, Value, to_host};
use tokensift_lm::{Batch, Config, Model, Result};

use crate::scorer::TrainableScorer;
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

    /// Reads what [`ScoreModel::save`] wrote, with the default kernels, micro-batches and ranks.
    pub fn load(folder: &Path, device: &Device) -> Result<Self> {
        let config = Config::read(&folder.join("config.json"))?;
        Ok(Self { trunk: Model::from_parts(config, Params::load(&folder.join(FILE), device)?) })
    }

    /// Writes `config.json` and `scorer.safetensors` into `folder`.
    pub fn save(&self, folder: &Path) -> Result<()> {
        self.trunk.config().write(folder, "float32")?;
        Ok(self.params().save(&folder.join(FILE))?)
    }

    /// The same scorer with its trunk on other `kernels`. The head stays in f32.
    pub fn with_kernels(self, kernels: Kernels) -> Self {
        Self { trunk: self.trunk.with_kernels(kernels) }
    }

    /// As [`Model::with_micro_batch_tokens`].
    pub fn with_micro_batch_tokens(self, tokens: usize) -> Self {
        Self { trunk: self.trunk.with_micro_batch_tokens(tokens) }
    }

    /// As [`Model::with_ranks`].
    pub fn with_ranks(self, ranks: Ranks) -> Self {
        Self { trunk: self.trunk.with_ranks(ranks) }
    }

    fn head(weights: &BoundParams, hidden: &Value, batch: &Batch) -> Result<Value> {
        let pooled = Kernels::FUSED.mean_pool(hidden, batch.bounds())?; // [rows, width]
        Ok(Kernels::FUSED.linear(&pooled, weights.get(WEIGHT)?, Some(weights.get(BIAS)?))?) // [rows, 1]
    }

    /// Each row's logit, in f64.
    fn logits(&self, batch: &Batch) -> Result<Tensor> {
        let (ranks, rows) = (self.trunk.ranks(), batch.ids().len());
        let share = ranks.share(rows);
        let logits = self.trunk.over_micro_batches(&batch.cut(share.clone()).1, |part| {
            per_row(&Self::head(
                &self.params().constants(),
                &self.trunk.hidden_states(part)?,
                part,
            )?)
        })?;
        Ok(ranks.gather(logits, share.start, rows)?)
    }
}

fn per_row(logits: &Value) -> Result<Tensor> {
    Ok(logits.tensor().to_dtype(DType::F64)?.squeeze(1)?)
}

fn sigmoid(logits: &Tensor) -> candle_core::Result<Tensor> {
    (logits.to_dtype(DType::F64)? * 0.5)?.tanh()?.affine(0.5, 0.5)
}

impl TrainableScorer for ScoreModel {
    fn params(&self) -> &Params {
        self.trunk.params()
    }

    fn params_mut(&mut self) -> &mut Params {
        self.trunk.params_mut()
    }

    fn row_flops(&self, length: f64) -> f64 {
        self.trunk.config().flops(length).trunk
    }

    fn scores(&self, batch: &Batch) -> Result<Tensor> {
        Ok(sigmoid(&self.logits(batch)?)?)
    }

    /// When this process's rows are one micro-batch, the same forward pass serves the slopes and the
    /// gradient. The slopes see the scores of all ranks, and so does a softmax in them (Appendix G).
    fn gradient(
        &self,
        batch: &Batch,
        slopes: impl Fn(&Tensor) -> Result<Tensor>,
    ) -> Result<Params> {
        let (ranks, rows) = (self.trunk.ranks(), batch.ids().len());
        let share = ranks.share(rows);
        let (mut first, (_, own)) = (share.start, batch.cut(share));
        let is_split = self.trunk.micro_batches(&own).count() != 1;
        let known = is_split.then(|| slopes(&self.scores(batch)?)).transpose()?;
        let mut total = self.params().scale(0.0)?;
        for (_, part) in self.trunk.micro_batches(&own) {
            let weights = self.params().variables();
            let logits = Self::head(&weights, &self.trunk.hidden(&weights, &part)?, &part)?;
            let scores = Value::formula(&[&logits], |logits| sigmoid(&logits[0])?.squeeze(1))?;
            let all = match &known {
                Some(all) => all.clone(),
                // Another rank may be in `logits` meanwhile, so it is logits that are gathered.
                None => slopes(&sigmoid(&ranks.gather(per_row(&logits)?, first, rows)?)?)?,
            };
            let own = all.narrow(0, first, part.ids().len())?;
            let weighted = Value::formula(&[&scores], move |scores| &scores[0] * &own)?;
            total = total.plus(weights.gradient(&weighted)?)?;
            first += part.ids().len();
        }
        Ok(ranks.sum(Tensor::new(0f64, self.trunk.device())?, total)?.1)
    }
}

impl Scorer for ScoreModel {
    fn score(&self, batch: &Batch) -> Result<Scores> {
        let logits = self.logits(batch)?;
        let mut rows = to_host(&[&sigmoid(&logits)?, &logits])?;
        Ok(Scores { logits: Some(rows.split_off(batch.ids().len())), rows, tokens: None })
    }

    fn flops(&self, length: f64) -> f64 {
        self.row_flops(length)
    }
}
