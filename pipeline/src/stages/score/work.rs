//! Scores a range of rows.

use std::cell::OnceCell;

use serde::Deserialize;
use serde_json::Value;
use tokensift_datasets::{Join, ResumableScores};
use tokensift_kernels::Kernels;
use tokensift_lm::Batch;
use tokensift_scoring::{LossScorer, RandomScorer, Scorer, load_scorer};

use super::settings::Score;
use crate::stages::inputs::{ModelInput, open_files, open_scorer};
use crate::stages::prelude::*;

const BATCH_TOKENS: usize = 4096;
const GPU_BATCH_TOKENS: usize = 1 << 15;
/// On a cluster, a task has at least these tokens by default, and there are at most so many tasks.
const TASK_TOKENS: f64 = 65_536.0;
const TASKS: u64 = 1024;

impl Score {
    pub(super) fn open(&self, engine: &Engine) -> Result<Divided<'_>> {
        let mut plan = Planner::new(Kind::Scores, engine);
        let rows = match is_shared(self.sharding.shard, engine) {
            true => self.data.open_lazily(&mut plan)?,
            false => self.data.open(&mut plan)?,
        };
        plan.setting("per_token", self.per_token);
        if let Some(column) = &self.column {
            let mut join = Join::new(column);
            join.missing = self.missing;
            join.documents = self.scored_documents()?;
            match &join.documents {
                Some(table) => _ = plan.artifact("scores of documents", table),
                None => join.table = open_files("table", &self.from, &mut plan)?,
            }
            set(&mut join.key, self.key.clone());
            plan.setting("column", column)
                .setting("key", join.table.first().map(|_| &join.key))
                .setting("missing", self.missing);
            return Ok(Divided::new(&self.out, plan.plan, Joining { out: &self.out, rows, join }));
        }
        plan.setting("random", self.random.then_some(engine.seed()));
        let kernels = plan.kernels(self.precision)?;
        plan.setting("custom", self.custom.as_ref().map(|custom| &custom.name));
        let store = rows.store();
        let fitted =
            self.scorer.as_ref().map(|path| open_scorer(path, store, &mut plan)).transpose()?;
        let mut open = |role, name: &Option<PathBuf>| {
            name.as_ref().map(|name| ModelInput::open(role, name, Some(store), &mut plan))
        };
        let model = open("model", &self.model).transpose()?;
        let reference = open("reference", &self.reference).transpose()?;
        let loaded = OnceCell::new();
        let work = Scoring { stage: self, rows, kernels, fitted, model, reference, loaded };
        Ok(Divided::new(&self.out, plan.plan, work))
    }

    /// The table that [`Score::from`] names, if that is one of ours about documents.
    fn scored_documents(&self) -> Result<Option<Artifact>> {
        let [path] = &self.from[..] else { return Ok(None) };
        let table = Artifact::open_lazily(path, Some(&[Kind::Scores, Kind::Selection])).ok();
        let table =
            table.filter(|table| Store::behind(table).is_ok_and(|store| store.is_of_documents()));
        needs(
            table.is_some(),
            self.key.is_none(),
            "the scores of documents are matched by their places, and take no [`key`]",
        )?;
        Ok(table)
    }
}

/// The user's own scores, in one task.
struct Joining<'a> {
    out: &'a Path,
    rows: Rows,
    join: Join,
}

impl Work for Joining<'_> {
    fn plan(&self, outline: &Plan) -> Result<Plan> {
        let mut plan = outline.clone();
        plan.recheck(self.out, |earlier| {
            self.rows.store().artifact().fetch_all()?;
            let is_misread = self.join.is_misread(&self.rows, &earlier)?;
            Ok(is_misread.then(|| {
                "some of its scores are read differently now, or were rounded to ties".into()
            }))
        });
        Ok(plan)
    }

    fn make(&self, _: Task, output: &Output, engine: &Engine) -> Result<Summary> {
        self.rows.store().artifact().fetch_all()?;
        let progress = engine.progress("score", self.rows.count());
        Ok(self.join.write(&self.rows, &output.folder(), &|rows| progress.advance(rows))?)
    }
}

/// A task is a range of the rows.
struct Scoring<'a> {
    stage: &'a Score,
    rows: Rows,
    kernels: Kernels,
    fitted: Option<Artifact>,
    model: Option<ModelInput>,
    reference: Option<ModelInput>,
    /// By the first task that this process makes.
    loaded: OnceCell<Box<dyn Scorer>>,
}

impl Work for Scoring<'_> {
    fn tasks(&self) -> [u64; 2] {
        let tokens = self.rows.count() as f64 * self.rows.store().mean_length();
        [self.rows.count(), TASKS.min((tokens / TASK_TOKENS).ceil() as u64)]
    }

    fn make(&self, task: Task, output: &Output, engine: &Engine) -> Result<Summary> {
        let scorer = match self.loaded.get() {
            Some(scorer) => scorer,
            None => self.load(engine).map(|scorer| self.loaded.get_or_init(|| scorer))?,
        };
        self.write_scores(scorer.as_ref(), task, output, engine)
    }

    fn join(&self, tasks: Vec<Summary>) -> Result<Summary> {
        let (mut all, mut flops) = (Done::default(), 0.0);
        for task in &tasks {
            let count = |name| task.counts.get(name).and_then(Value::as_f64).unwrap_or(0.0);
            all.rows += count("rows") as u64;
            all.tokens += count("tokens") as usize;
            all.total += count("mean_score") * count("rows");
            flops += count("flops");
        }
        if all.rows != self.rows.count() {
            bail!("the tasks hold {} scores, but there are {} rows", all.rows, self.rows.count());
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
    /// Whether those rows have logits. An earlier release wrote none.
    #[serde(default)]
    has_logits: bool,
    /// Whether they have scores for their tokens by the scorer's wish.
    #[serde(default)]
    has_tokens: bool,
}

impl Done {
    fn summary(&self, flops: f64) -> Summary {
        let Self { rows, tokens, total, .. } = *self;
        let mean = total / rows as f64;
        Summary::new(json!({"rows": rows, "tokens": tokens, "mean_score": mean, "flops": flops}))
    }
}

impl Scoring<'_> {
    fn load(&self, engine: &Engine) -> Result<Box<dyn Scorer>> {
        if engine.is_executor {
            engine.note("score: loading the scorer");
        }
        let load =
            |model: &ModelInput| model.load(engine).map(|model| model.with_kernels(self.kernels));
        Ok(if let Some(custom) = &self.stage.custom {
            (custom.load)(&engine.device)?
        } else if let Some(fitted) = &self.fitted {
            engine.check_memory()?;
            load_scorer(fitted, self.rows.store(), &engine.device, self.kernels)?
        } else if let Some(model) = &self.model {
            Box::new(LossScorer::new(load(model)?, self.reference.as_ref().map(load).transpose()?))
        } else {
            Box::new(RandomScorer::new(engine.seed()))
        })
    }

    fn write_scores(
        &self,
        scorer: &dyn Scorer,
        task: Task,
        output: &Output,
        engine: &Engine,
    ) -> Result<Summary> {
        let (Self { stage, rows, .. }, own) = (self, task.of(self.rows.count()));
        let (mut writer, done) = ResumableScores::open::<Done>(output, task)?;
        let progress = engine.progress("score", own.end - own.start);
        let mut done =
            done.inspect(|done| progress.resume(done.rows, "row", done.rows)).unwrap_or_default();
        let left = own.start + done.rows..own.end;
        rows.fetch(left.clone())?;
        let mut clock = stage.checkpoints.start(engine);
        let tokens = if engine.device.is_cpu() { BATCH_TOKENS } else { GPU_BATCH_TOKENS };
        // Checkpoints fall between batches, so going on from one makes the same batches.
        for chunk in rows.scan_within(left) {
            let batches: Vec<_> = match stage.batch_size {
                Some(size) => chunk?.chunks(size as usize).map(Batch::new).collect(),
                None => Batch::new(&chunk?).pieces(tokens).map(|piece| piece.1).collect(),
            };
            for batch in batches {
                let scores = scorer.score(&batch);
                if scores.is_err() && done.rows > 0 {
                    writer.checkpoint(&done)?;
                }
                let scores = scores?;
                let tokens = scores.tokens.as_ref().map(Vec::len);
                done.has_tokens |=
                    done.rows == 0 && tokens.is_some() && scorer.keeps_token_scores();
                let per_token = stage.per_token || done.has_tokens;
                let fits = !per_token || tokens == Some(batch.tokens().len());
                ensure!(fits, "[`per_token`] needs a score for each token from the scorer");
                ensure!(scores.rows.len() == batch.ids().len(), "the scorer must score each row");
                done.has_logits |= done.rows == 0 && scores.logits.is_some();
                let logits = scores.logits.filter(|_| done.has_logits).unwrap_or_default();
                let fits = !done.has_logits || logits.len() == scores.rows.len();
                ensure!(fits, "the scorer must give a logit for each row, or for none");
                let mut logits = logits.into_iter().map(|logit| logit as f32);
                let token_scores = scores.tokens.filter(|_| per_token);
                let token_scores = token_scores
                    .map(|all| all.into_iter().map(|score| score as f32).collect::<Vec<_>>());
                for ((row, &id), score) in batch.rows().zip(batch.ids()).zip(scores.rows) {
                    let own = token_scores.as_ref().map(|all| &all[row]);
                    let logit = logits.next();
                    let mut all =
                        own.into_iter().flatten().copied().chain([score as f32]).chain(logit);
                    if !all.all(f32::is_finite) {
                        bail!(tokensift_lm::Error::NotFinite(id));
                    }
                    done.total += score;
                    writer.push_with_logit(id, score as f32, logit, own)?;
                }
                done.rows += batch.ids().len() as u64;
                done.tokens += batch.tokens().len();
                progress.advance_with(batch.ids().len() as u64, batch.tokens().len(), None);
                clock.tick(engine.cancellation.is_cancelled(), || Ok(writer.checkpoint(&done)?))?;
            }
        }
        writer.finish()?;
        Ok(done.summary(done.rows as f64 * scorer.flops(done.tokens as f64 / done.rows as f64)))
    }
}
