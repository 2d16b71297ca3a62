//! The stage that every method of reinforcement learning is.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde_json::json;
use tokensift_datasets::artifact::{Kind, Plan, Summary};
use tokensift_rl::{Experiment, Files};

use super::options::{Common, Options};
use super::{files_of, name_of};
use crate::cli::Misuse;
use crate::context::{Context, Outcome};
use crate::forecast::{Cost, Forecast};
use crate::stages::Stage;
use crate::stages::bench::Bench;
use crate::stages::checkpoints::Checkpoints;
use crate::stages::inputs::open_files;
use crate::stages::learn::drive;
use crate::terminal::log;

/// What a manifest calls the files of the environment and of the test tasks.
pub(super) const ROLES: [&str; 2] = ["MDP", "test MDP"];

#[derive(Debug, Args)]
#[command(
    after_help = "Defaults depend on the method and the environment: see the method's page in docs/. \
    tokensift inspect shows all settings of a result."
)]
pub(crate) struct Learn<O: Options> {
    #[arg(required = true, value_name = "ENV", help = format!("One of: {}", O::FAMILY.environments().join(", ")))]
    env: Vec<PathBuf>,
    /// The folder to write
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    checkpoints: Checkpoints,
    #[command(flatten)]
    options: O,
}

impl<O: Options> Learn<O> {
    /// The defaults, and over them each option that was given.
    fn experiment(&self, seed: u64) -> Result<Experiment, String> {
        let mut experiment = Experiment::new(O::FAMILY, self.options.method(), name_of(&self.env))?;
        for options in [json!(self.common), json!(self.options), json!({"seed": seed})] {
            for (name, value) in options.as_object().into_iter().flatten() {
                if !(value.is_null() || *value == false || *value == json!([])) {
                    experiment.set(name, value.clone())?;
                }
            }
        }
        self.options.check(&experiment)?;
        Ok(experiment)
    }
}

impl<O: Options> Stage for Learn<O> {
    fn check(&self) -> Result<(), Misuse> {
        self.experiment(0).map(drop).map_err(Misuse)
    }

    fn run(&self, context: &Context) -> Result<Outcome> {
        if !context.device.is_cpu() {
            log("note: rl runs on the CPU");
        }
        let experiment = self.experiment(context.seed()).map_err(Misuse)?;
        let (mut plan, mut files) = (Plan::new(Kind::Policy), Files::default());
        plan.settings(&experiment);
        files.env = open_files(ROLES[0], files_of(O::FAMILY, &self.env)?, &mut plan)?;
        files.test = open_files(ROLES[1], self.options.test(), &mut plan)?;
        files.preferences = open_files("preferences", self.options.preferences(), &mut plan)?;

        context.produce(&self.out, plan, |output| {
            let mut run = experiment.start(&files)?;
            let iterations = run.iterations();
            drive("rl", &mut run, iterations, &self.checkpoints, &Bench::alone(output))?;
            let summary = Summary::new(run.evaluate(context.seed())?);
            run.write(&output.folder())?;
            Ok(summary)
        })
    }

    fn forecast(&self, _: &mut Forecast, _: &Context) -> Result<Cost> {
        Ok(Cost::UNKNOWN)
    }
}
