//! The output of a stage that all ranks compute together.
//!
//! Every rank holds the whole state of a learner, so the leader's checkpoint serves any number of them.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use serde::{Deserialize, Serialize};
use tokensift_datasets::artifact::{Begun, Output, Plan, Summary};

use crate::context::{Context, Outcome};
use crate::interrupt;
use crate::team::Team;

pub(super) struct Bench<'a> {
    /// Only the leader has it.
    pub output: Option<&'a Output>,
    /// The one that the stage started from.
    pub checkpoint: Option<PathBuf>,
    pub team: Team,
}

#[derive(Serialize, Deserialize)]
enum Start {
    Done(Outcome),
    From(Option<PathBuf>),
}

impl<'a> Bench<'a> {
    /// For a stage that one process runs.
    pub fn alone(output: &'a Output) -> Self {
        Self { output: Some(output), checkpoint: output.checkpoint(), team: Team::default() }
    }

    /// As [`Context::produce`], but every rank does `work`.
    pub fn produce(
        context: &Context,
        out: &Path,
        plan: Plan,
        work: impl FnOnce(&Bench) -> Result<Summary>,
    ) -> Result<Outcome> {
        interrupt::check()?;
        let (team, mut output) = (context.team.clone(), None);
        team.agree_on(&plan)?;
        let start = team.lead(|| match Output::begin(out, plan, context.overwrite)? {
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
        let summary = work(&Bench { output: output.as_ref(), checkpoint, team })?;
        let outcome = context.team.lead(|| {
            let artifact = output.context("the leader has no output")?.finish(summary)?;
            Ok(Outcome::of(&artifact, out, false))
        });
        interrupt::defer(false);
        outcome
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
}
