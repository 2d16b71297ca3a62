//! Drives a learner, alone or data parallel, with progress and checkpoints.
//!
//! Every rank holds the whole state of a learner, so the leader's checkpoint serves any number of them.

use serde::Deserialize;
use tokensift_datasets::InFile;
use tokensift_datasets::artifact::Begun;
use tokensift_lm::Learner;

use super::checkpoints::Checkpoints;
use super::prelude::*;
use crate::engine::ProcessGroup;

pub(crate) struct TrainingJob<'a> {
    pub engine: &'a Engine,
    /// Only the leader has it.
    output: Option<&'a Output>,
    /// The one that the stage started from.
    checkpoint: Option<PathBuf>,
    pub group: ProcessGroup,
}

#[derive(Serialize, Deserialize)]
enum Start {
    Done(Outcome),
    From(Option<PathBuf>),
}

impl<'a> TrainingJob<'a> {
    /// For a stage that one process runs.
    pub fn alone(engine: &'a Engine, output: &'a Output) -> Self {
        let checkpoint = output.checkpoint();
        Self { engine, output: Some(output), checkpoint, group: ProcessGroup::default() }
    }

    /// As [`Planner::produce`], but every rank does `work`.
    pub fn produce(
        out: &Path,
        Planner { engine, plan }: Planner,
        work: impl FnOnce(&TrainingJob) -> Result<Summary>,
    ) -> Result<Outcome> {
        engine.cancellation.check()?;
        let group = engine.group.clone();
        let mut output = None;
        group.agree_on(&plan)?;
        let start = group.lead(|| match Output::begin(out, plan, engine.overwrite)? {
            Begun::Done(artifact) => Ok(Start::Done(Outcome::of(&artifact, out, true))),
            Begun::Fresh(fresh) => Ok(Start::From(output.insert(fresh).checkpoint())),
        })?;
        let checkpoint = match start {
            Start::Done(outcome) => return Ok(outcome),
            Start::From(checkpoint) => checkpoint,
        };
        if let Some(folder) = checkpoint.as_ref().filter(|folder| !folder.is_dir()) {
            anyhow::bail!("{}: this rank cannot see the checkpoint of rank 0", folder.display());
        }
        let summary = work(&TrainingJob { engine, output: output.as_ref(), checkpoint, group })?;
        engine.group.lead(|| {
            let artifact = output.context("the leader has no output")?.finish(summary)?;
            Ok(Outcome::of(&artifact, out, false))
        })
    }

    /// Has the leader `write` the artifact's files into a folder. That must compute with no model.
    pub fn write(&self, write: impl FnOnce(&Path) -> Result<Summary>) -> Result<Summary> {
        self.output.map_or_else(|| Ok(Summary::default()), |output| write(&output.folder()))
    }

    /// The part of the checkpoint that belongs to `phase`, if it was written then.
    pub fn checkpoint_of(&self, phase: &str) -> Option<PathBuf> {
        self.checkpoint.as_ref().map(|folder| folder.join(phase)).filter(|folder| folder.is_dir())
    }

    /// Whether the checkpoint is of another phase than `first`, which must then be a later one.
    pub fn is_past(&self, first: &str) -> bool {
        self.checkpoint.is_some() && self.checkpoint_of(first).is_none()
    }

    /// Takes `learner` to `steps` steps, from its checkpoint if there is one for `phase`.
    pub fn learn(
        &self,
        phase: &str,
        learner: &mut dyn Learner,
        steps: u64,
        checkpoints: &Checkpoints,
    ) -> Result<()> {
        let progress = self.engine.progress(phase, steps);
        if let Some(checkpoint) = self.checkpoint_of(phase) {
            learner.restore(&checkpoint)?;
            progress.resume(learner.metrics().steps(), "step", learner.metrics().steps());
        }
        let mut clock = checkpoints.start(self.engine);
        while learner.metrics().steps() < steps {
            let is_ready = learner.prepare()?;
            if let Some(remark) = learner.take_remark() {
                self.engine.note(remark);
            }
            if is_ready {
                let (loss, tokens) = learner.step()?;
                progress.advance_with(1, tokens, Some(loss).filter(|loss| !loss.is_nan()));
            }
            if learner.metrics().steps() < steps {
                let stop = self.group.any(self.engine.cancellation.is_cancelled())?;
                clock.tick(stop, || self.save(phase, learner, stop))?;
            }
        }
        Ok(())
    }

    fn save(&self, phase: &str, learner: &mut dyn Learner, is_stopping: bool) -> Result<()> {
        if let Some(output) = self.output {
            output.save_checkpoint(|folder| {
                let folder = folder.join(phase);
                std::fs::create_dir(&folder).in_file(&folder)?;
                learner.save(&folder)
            })?;
        }
        // The first rank to exit has the others killed.
        if is_stopping {
            self.group.wait();
        }
        Ok(())
    }
}
