//! `tokensift score`

mod work;

use std::path::PathBuf;

use anyhow::Result;
use clap::{ArgGroup, Args};
use tokensift_kernels::Precision;
use tokensift_lm::Config;

use super::Stage;
use super::checkpoints::Checkpoints;
use super::inputs::Data;
use crate::context::{Context, Outcome};
use crate::forecast::{Cost, Forecast, Pass, Trial, weight_bytes};
use crate::spread::{self, Sharding, Work};
use crate::values::{at_least, finite, one_of};

/// A row's id and score, compressed.
pub(super) const BYTES_PER_SCORE: f64 = 5.0;
const BYTES_PER_TOKEN_SCORE: f64 = 3.6;

#[derive(Debug, Args)]
#[command(group = ArgGroup::new("method").required(true))]
pub(crate) struct Score {
    #[command(flatten)]
    data: Data,
    /// The scores to write
    #[arg(long, value_name = "SCORES")]
    out: PathBuf,
    /// Score with a fitted scorer
    #[arg(long, group = "method")]
    scorer: Option<PathBuf>,
    /// Score by this model's mean loss
    #[arg(long, group = "method")]
    model: Option<PathBuf>,
    /// Give each row a uniform draw, for a control
    #[arg(long, group = "method")]
    random: bool,
    /// Take your own scores from this field of the documents, or this column of --from
    #[arg(long, value_name = "NAME", group = "method", conflicts_with_all = ["precision", "batch_size", "shard"])]
    column: Option<String>,
    /// The table that has that column: Parquet, Arrow, JSON or CSV
    #[arg(long, value_name = "FILE", conflicts_with_all = ["scorer", "model", "random"])]
    from: Vec<PathBuf>,
    /// Its column that says whose score it is: row_id, document_id, or a field that the documents
    /// have too, such as url [default: row_id]
    #[arg(long, value_name = "NAME", requires = "from")]
    key: Option<String>,
    /// The score of what has none [default: that is an error]
    #[arg(long, value_name = "X", conflicts_with_all = ["scorer", "model", "random"], allow_negative_numbers = true, value_parser = finite)]
    missing: Option<f64>,
    /// Subtract this model's loss
    #[arg(long, value_name = "MODEL", conflicts_with_all = ["scorer", "random", "column"])]
    reference: Option<PathBuf>,
    /// Keep each token's score too
    #[arg(long, conflicts_with_all = ["scorer", "random", "column"])]
    per_token: bool,
    /// Rows scored at once; the scores do not depend on it [default: about 4,096 tokens]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    batch_size: Option<u64>,
    /// The numbers in which weights are multiplied; int8 is fastest on a CPU [default: f32, but bf16
    /// on a GPU]
    #[arg(long, value_parser = one_of([("f32", Precision::F32), ("bf16", Precision::Bf16), ("int8", Precision::Int8)]))]
    precision: Option<Precision>,
    #[command(flatten)]
    checkpoints: Checkpoints,
    #[command(flatten)]
    pub sharding: Sharding,
}

impl Stage for Score {
    fn run(&self, context: &Context) -> Result<Outcome> {
        spread::run(self.open(context)?.as_ref(), self.sharding.shard, context)
    }

    fn forecast(&self, forecast: &mut Forecast, _: &Context) -> Result<Cost> {
        let data = self.data.foreseen(forecast)?;
        let (pass, models) = match &self.scorer {
            Some(scorer) => (Pass::Trunk, Vec::from_iter(forecast.model_in(scorer)?)),
            None => {
                let models = self.model.iter().chain(&self.reference);
                (Pass::Losses, models.map(|model| forecast.model(model)).collect::<Result<_>>()?)
            }
        };
        let (length, per_token) = (data.length, if self.per_token { data.tokens() } else { 0.0 });
        let flops = |config: &Config| match pass {
            Pass::Trunk => config.flops(length).trunk,
            _ => config.flops(length).forward,
        };
        let largest = models.iter().max_by(|a, b| flops(a).total_cmp(&flops(b)));
        let cost = Cost {
            flops: data.rows * models.iter().map(flops).sum::<f64>(),
            memory: models.iter().map(weight_bytes).sum::<f64>()
                + largest.map_or(0.0, |config| config.pass_bytes(data.tokens(), length)[1]),
            disk: data.rows * BYTES_PER_SCORE + per_token * BYTES_PER_TOKEN_SCORE,
            trial: largest.cloned().map(|config| Trial {
                config,
                pass,
                length,
                precision: self.precision,
            }),
            ..data.scanned()
        };
        forecast.foresee(&self.out, data, None);
        Ok(cost)
    }

    fn divide(&self, context: &Context) -> Option<Result<Box<dyn Work + '_>>> {
        Some(self.open(context))
    }
}
