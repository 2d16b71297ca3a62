//! Scores a stretch of rows.

use std::cell::OnceCell;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokensift_datasets::artifact::{Kind, Output, Piece, Plan, Summary};
use tokensift_datasets::{Join, ResumableScores, Rows};
use tokensift_kernels::Kernels;
use tokensift_lm::Batch;
use tokensift_scoring::{LossScorer, RandomScorer, Scorer};

use super::Score;
use crate::context::Context;
use crate::interrupt;
use crate::progress::Progress;
use crate::spread::{self, Work};
use crate::stages::inputs::{ModelInput, ScorerInput, open_files};
use crate::stages::set;
use crate::terminal::log;

const BATCH_TOKENS: usize = 4096;
/// On a cluster, a task has at least these tokens by default, and there are at most so many tasks.
const TASK_TOKENS: f64 = 65_536.0;
const TASKS: u64 = 1024;

impl Score {
    pub(super) fn open(&self, context: &Context) -> Result<Box<dyn Work + '_>> {
        let mut plan = Plan::new(Kind::Scores);
        let rows = match spread::is_shared(self.sharding.shard, context) {
            true => self.data.open_lazily(&mut plan)?,
            false => self.data.open(&mut plan)?,
        };
        plan.setting("per_token", self.per_token);
        if let Some(column) = &self.column {
            let mut join = Join::new(column);
            (join.table, join.missing) =
                (open_files("table", &self.from, &mut plan)?, self.missing);
            set(&mut join.key, self.key.clone());
            plan.setting("column", column)
                .setting("key", self.from.first().map(|_| &join.key))
                .setting("missing", self.missing);
            return Ok(Box::new(Joining { out: &self.out, plan, rows, join }));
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
        let loaded = OnceCell::new();
        Ok(Box::new(Scoring { stage: self, plan, rows, kernels, fitted, model, reference, loaded }))
    }
}

/// The user's own scores, in one piece.
struct Joining<'a> {
    out: &'a Path,
    plan: Plan,
    rows: Rows,
    join: Join,
}

impl Work for Joining<'_> {
    fn out(&self) -> &Path {
        self.out
    }

    fn outline(&self) -> &Plan {
        &self.plan
    }

    fn make(&self, _: Piece, output: &Output, _: &Context) -> Result<Summary> {
        self.rows.store().artifact().fetch_all()?;
        let progress = Progress::new("score", 0, self.rows.count());
        Ok(self
            .join
            .write(&self.rows, &output.folder(), &|rows| progress.advance(rows, 0, None))?)
    }
}

/// A piece is a stretch of the rows.
struct Scoring<'a> {
    stage: &'a Score,
    plan: Plan,
    rows: Rows,
    kernels: Kernels,
    fitted: Option<ScorerInput>,
    model: Option<ModelInput>,
    reference: Option<ModelInput>,
    /// By the first piece that this process makes.
    loaded: OnceCell<Box<dyn Scorer>>,
}

impl Work for Scoring<'_> {
    fn out(&self) -> &Path {
        &self.stage.out
    }

    fn outline(&self) -> &Plan {
        &self.plan
    }

    fn pieces(&self) -> [u64; 2] {
        let tokens = self.rows.count() as f64 * self.rows.store().mean_length();
        [self.rows.count(), TASKS.min((tokens / TASK_TOKENS).ceil() as u64)]
    }

    fn make(&self, piece: Piece, output: &Output, context: &Context) -> Result<Summary> {
        let scorer = match self.loaded.get() {
            Some(scorer) => scorer,
            None => self.load(context).map(|scorer| self.loaded.get_or_init(|| scorer))?,
        };
        self.write_scores(scorer.as_ref(), piece, output)
    }

    fn join(&self, pieces: Vec<Summary>) -> Result<Summary> {
        let (mut all, mut flops) = (Done::default(), 0.0);
        for piece in &pieces {
            let count = |name| piece.counts.get(name).and_then(Value::as_f64).unwrap_or(0.0);
            all.rows += count("rows") as u64;
            all.tokens += count("tokens") as usize;
            all.total += count("mean_score") * count("rows");
            flops += count("flops");
        }
        if all.rows != self.rows.count() {
            bail!("the pieces hold {} scores, but there are {} rows", all.rows, self.rows.count());
        }
        Ok(all.summary(flops))
    }
}

/// How far scoring has come.
#[derive(Default, Serialize, Deserialize)]
struct Done {
    rows: u64,
    tokens: usize,
    total: f64,
}

impl Done {
    fn summary(&self, flops: f64) -> Summary {
        let Self { rows, tokens, total } = *self;
        Summary::new(
            json!({"rows": rows, "tokens": tokens, "mean_score": total / rows as f64, "flops": flops}),
        )
    }
}

impl Scoring<'_> {
    fn load(&self, context: &Context) -> Result<Box<dyn Scorer>> {
        if context.is_executor {
            log("score: loading the scorer");
        }
        let load =
            |model: &ModelInput| model.load(context).map(|model| model.with_kernels(self.kernels));
        Ok(match (&self.fitted, &self.model) {
            (Some(fitted), _) => fitted.load(self.rows.store(), self.kernels, context)?,
            (None, Some(model)) => Box::new(LossScorer::new(
                load(model)?,
                self.reference.as_ref().map(load).transpose()?,
            )),
            (None, None) => Box::new(RandomScorer::new(context.seed())),
        })
    }

    fn write_scores(&self, scorer: &dyn Scorer, piece: Piece, output: &Output) -> Result<Summary> {
        let (Self { stage, rows, .. }, own) = (self, piece.of(self.rows.count()));
        let batch_tokens =
            stage.batch_size.map_or(BATCH_TOKENS, |size| size as usize * rows.store().seq_len());
        let (mut writer, done) = ResumableScores::open::<Done>(output, piece)?;
        let mut done = done
            .inspect(|done| {
                log(format!("score: going on from the checkpoint after row {}", done.rows))
            })
            .unwrap_or_default();
        let left = own.start + done.rows..own.end;
        rows.fetch(left.clone())?;
        let (progress, mut clock) =
            (Progress::new("score", done.rows, own.end - own.start), stage.checkpoints.start());
        // Checkpoints fall between batches, so going on from one makes the same batches.
        for chunk in rows.scan_within(left) {
            for (_, batch) in Batch::new(&chunk?).pieces(batch_tokens) {
                let scores = scorer.score(&batch)?;
                let token_scores = scores.tokens.filter(|_| stage.per_token);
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
                clock.tick(interrupt::requested(), || Ok(writer.checkpoint(&done)?))?;
            }
        }
        writer.finish()?;
        Ok(done.summary(done.rows as f64 * scorer.flops(done.tokens as f64 / done.rows as f64)))
    }
}
