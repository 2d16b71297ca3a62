//! `tokensift score`

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::{ArgGroup, Args};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokensift_datasets::artifact::{Kind, Output, Plan, Summary};
use tokensift_datasets::{Join, ResumableScores, Rows};
use tokensift_kernels::Precision;
use tokensift_lm::Batch;
use tokensift_scoring::{LossScorer, RandomScorer, Scorer};

use super::checkpoints::Checkpoints;
use super::inputs::{Data, ModelInput, ScorerInput, open_files};
use super::{Stage, set};
use crate::context::{Context, Outcome};
use crate::progress::Progress;
use crate::terminal::log;
use crate::values::{at_least, finite, one_of};

const BATCH_TOKENS: usize = 4096;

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
    #[arg(long, value_name = "NAME", group = "method", conflicts_with_all = ["precision", "batch_size"])]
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
}

impl Stage for Score {
    fn run(&self, context: &Context) -> Result<Outcome> {
        let mut plan = Plan::new(Kind::Scores);
        let rows = self.data.open(&mut plan)?;
        plan.setting("per_token", self.per_token);
        if let Some(column) = &self.column {
            return self.join(column, &rows, plan, context);
        }
        plan.setting("random", self.random.then_some(context.seed()));
        let kernels = context.kernels(self.precision, &mut plan)?;
        let fitted = self
            .scorer
            .as_ref()
            .map(|path| ScorerInput::open(path, rows.store(), &mut plan))
            .transpose()?;
        let mut open = |role, path: &Option<PathBuf>| {
            path.as_ref()
                .map(|path| ModelInput::trained(role, path, rows.store(), &mut plan))
                .transpose()
        };
        let (model, reference) = (open("model", &self.model)?, open("reference", &self.reference)?);

        context.produce(&self.out, plan, |output| {
            let scorer: Box<dyn Scorer> = match (fitted, model) {
                (Some(fitted), _) => fitted.load(rows.store(), kernels, context)?,
                (None, Some(model)) => {
                    let load = |model: ModelInput| {
                        model.load(context).map(|model| model.with_kernels(kernels))
                    };
                    Box::new(LossScorer::new(load(model)?, reference.map(load).transpose()?))
                }
                (None, None) => Box::new(RandomScorer::new(context.seed())),
            };
            self.write_scores(scorer.as_ref(), &rows, output)
        })
    }
}

/// How far scoring has come.
#[derive(Default, Serialize, Deserialize)]
struct Done {
    rows: u64,
    tokens: usize,
    total: f64,
}

impl Score {
    fn join(
        &self,
        column: &str,
        rows: &Rows,
        mut plan: Plan,
        context: &Context,
    ) -> Result<Outcome> {
        let mut join = Join::new(column);
        (join.table, join.missing) = (open_files("table", &self.from, &mut plan)?, self.missing);
        set(&mut join.key, self.key.clone());
        plan.setting("column", column)
            .setting("key", self.from.first().map(|_| &join.key))
            .setting("missing", self.missing);
        context.produce(&self.out, plan, |output| {
            let progress = Progress::new("score", 0, rows.count());
            Ok(join.write(rows, &output.folder(), &|rows| progress.advance(rows, 0, None))?)
        })
    }

    fn write_scores(&self, scorer: &dyn Scorer, rows: &Rows, output: &Output) -> Result<Summary> {
        let batch_tokens =
            self.batch_size.map_or(BATCH_TOKENS, |size| size as usize * rows.store().seq_len());
        let (mut writer, done) = ResumableScores::open::<Done>(output)?;
        let mut done = done
            .inspect(|done| {
                log(format!("score: going on from the checkpoint after row {}", done.rows))
            })
            .unwrap_or_default();
        let (progress, mut clock) =
            (Progress::new("score", done.rows, rows.count()), self.checkpoints.start());
        // Checkpoints fall between batches, so going on from one makes the same batches.
        for chunk in rows.scan_from(done.rows) {
            for (_, batch) in Batch::new(&chunk?).pieces(batch_tokens) {
                let scores = scorer.score(&batch)?;
                let token_scores = scores.tokens.filter(|_| self.per_token);
                let token_scores = token_scores
                    .map(|all| all.into_iter().map(|score| score as f32).collect::<Vec<_>>());
                for ((row, &id), score) in batch.rows().zip(batch.ids()).zip(scores.rows) {
                    let own = token_scores.as_ref().map(|all| &all[row]);
                    if !own
                        .into_iter()
                        .flatten()
                        .chain([&(score as f32)])
                        .all(|score| score.is_finite())
                    {
                        bail!(tokensift_lm::Error::NotFinite(id));
                    }
                    done.total += score;
                    writer.push(id, score as f32, own)?;
                }
                done.rows += batch.ids().len() as u64;
                done.tokens += batch.tokens().len();
                progress.advance(batch.ids().len() as u64, batch.tokens().len(), None);
                clock.tick(|| Ok(writer.checkpoint(&done)?))?;
            }
        }
        writer.finish()?;
        let Done { rows, tokens, total } = done;
        let flops = rows as f64 * scorer.flops(tokens as f64 / rows as f64);
        Ok(Summary::new(
            json!({"rows": rows, "tokens": tokens, "mean_score": total / rows as f64, "flops": flops}),
        ))
    }
}
