//! `tokensift score`

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use clap::{ArgGroup, Args};
use serde_json::json;
use tokensift_datasets::artifact::{Kind, Plan, Summary};
use tokensift_datasets::{Rows, ScoreWriter};
use tokensift_lm::Batch;
use tokensift_scoring::{LossScorer, Scorer};

use super::Stage;
use super::inputs::{Data, ModelInput, open_scorer};
use crate::context::{Context, Outcome};
use crate::progress::Progress;
use crate::values::at_least;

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
    /// Subtract this model's loss
    #[arg(long, value_name = "MODEL", conflicts_with = "scorer")]
    reference: Option<PathBuf>,
    /// Keep each token's score too
    #[arg(long, conflicts_with = "scorer")]
    per_token: bool,
    /// Rows scored at once; the scores do not depend on it [default: about 4,096 tokens]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    batch_size: Option<u64>,
}

impl Stage for Score {
    fn run(&self, context: &Context) -> Result<Outcome> {
        let mut plan = Plan::new(Kind::Scores);
        let rows = self.data.open(&mut plan)?;
        plan.setting("per_token", self.per_token);
        let fitted = self
            .scorer
            .as_ref()
            .map(|path| open_scorer(path, rows.store(), &mut plan))
            .transpose()?;
        let mut open = |role, path: &Option<PathBuf>| {
            path.as_ref()
                .map(|path| ModelInput::trained(role, path, rows.store(), &mut plan))
                .transpose()
        };
        let (model, reference) = (open("model", &self.model)?, open("reference", &self.reference)?);

        context.produce(&self.out, plan, |output| {
            let scorer: Box<dyn Scorer> = match (fitted, model) {
                (Some(load), _) => Box::new(load(context)?),
                (None, Some(model)) => {
                    let reference =
                        reference.map(|reference| reference.load(context)).transpose()?;
                    Box::new(LossScorer::new(model.load(context)?, reference))
                }
                (None, None) => bail!("score needs --scorer or --model"),
            };
            self.write_scores(scorer.as_ref(), &rows, &output.folder())
        })
    }
}

impl Score {
    fn write_scores(&self, scorer: &dyn Scorer, rows: &Rows, folder: &Path) -> Result<Summary> {
        let batch_tokens =
            self.batch_size.map_or(BATCH_TOKENS, |size| size as usize * rows.store().seq_len());
        let progress = Progress::new("score", 0, rows.count());
        let mut writer = ScoreWriter::new(folder);
        let (mut tokens, mut total) = (0, 0.0);
        for rows in rows.scan() {
            for (_, batch) in Batch::new(&rows?).pieces(batch_tokens) {
                let scores = scorer.score(&batch)?;
                let token_scores = scores.tokens.filter(|_| self.per_token);
                let token_scores = token_scores
                    .map(|all| all.into_iter().map(|score| score as f32).collect::<Vec<_>>());
                for ((row, &id), score) in batch.rows().zip(batch.ids()).zip(scores.rows) {
                    if !(score as f32).is_finite() {
                        bail!(tokensift_lm::Error::NotFinite(id));
                    }
                    total += score;
                    writer.push(id, score as f32, token_scores.as_ref().map(|all| &all[row]))?;
                }
                tokens += batch.tokens().len();
                progress.advance(batch.ids().len() as u64, batch.tokens().len(), None);
            }
        }
        writer.finish()?;
        Ok(Summary::new(
            json!({"rows": rows.count(), "tokens": tokens, "mean_score": total / rows.count() as f64}),
        ))
    }
}
