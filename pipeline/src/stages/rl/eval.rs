//! `tokensift rl eval`

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde_json::Value;
use tokensift_datasets::InFile;
use tokensift_datasets::artifact::{Artifact, Kind, Plan, Summary};
use tokensift_rl::{Experiment, Files};

use super::learn::ROLES;
use super::{files_of, name_of};
use crate::cli::Misuse;
use crate::context::{Context, Outcome};
use crate::forecast::{Cost, Forecast};
use crate::stages::Stage;
use crate::stages::inputs::open_files;
use crate::values::at_least;

#[derive(Debug, Args)]
pub(crate) struct Evaluate {
    /// What another rl command wrote
    policy: PathBuf,
    /// Another environment of the same shape, or other tasks [default: those that it learned on]
    #[arg(long, value_name = "ENV")]
    env: Vec<PathBuf>,
    /// The episodes to play, where the result is not exact [default: as at the end of learning]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    episodes: Option<u64>,
    /// Keep the result in this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

/// The files that `policy` read in this `role`.
fn inputs(policy: &Artifact, role: &str) -> tokensift_datasets::Result<Vec<PathBuf>> {
    let own = policy.manifest().inputs.iter().filter(|input| input.role.starts_with(role));
    own.map(|input| policy.path_of(input)).collect()
}

impl Stage for Evaluate {
    fn run(&self, context: &Context) -> Result<Outcome> {
        let policy = Artifact::open_as(&self.policy, &[Kind::Policy])?;
        let settings = &policy.manifest().settings;
        let mut experiment: Experiment =
            serde_json::from_value(settings.clone().into()).in_file(&self.policy)?;
        let [env, test] = if self.env.is_empty() {
            [inputs(&policy, ROLES[0])?, inputs(&policy, ROLES[1])?]
        } else {
            let files = files_of(experiment.family(), &self.env)?;
            experiment = experiment.on(name_of(&self.env)).map_err(Misuse)?;
            [files.into(), Vec::new()]
        };
        if let Some(episodes) = self.episodes {
            experiment.set("episodes", episodes.into()).map_err(Misuse)?;
        }
        let seed = context.seed.or(settings.get("seed").and_then(Value::as_u64)).unwrap_or(0);
        let (mut plan, mut files) = (Plan::new(Kind::Evaluation), Files::default());
        plan.artifact("policy", &policy).setting("env", experiment.env());
        plan.setting("episodes", self.episodes).setting("seed", seed);
        files.env = open_files(ROLES[0], &env, &mut plan)?;
        files.test = open_files(ROLES[1], &test, &mut plan)?;

        context.measure(self.out.as_deref(), plan, |_| {
            let mut run = experiment.start(&files)?;
            run.adopt(policy.path())?;
            Ok(Summary::new(run.evaluate(seed)?))
        })
    }

    fn forecast(&self, _: &mut Forecast, _: &Context) -> Result<Cost> {
        Ok(Cost::UNKNOWN)
    }
}
