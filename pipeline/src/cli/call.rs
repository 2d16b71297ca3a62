//! Commands for a client in another language, which prints and handles signals itself.

use serde_json::Value;

use super::definitions::definitions;
use super::stages::StageCommand;
use super::{Cli, Command, Printout};
use crate::engine::{Engine, EngineBuilder};
use crate::error::{Error, Result};
use crate::settings::{Key, definition, from_keys, key_of};
use crate::stages::{AnyStage, Score};

/// Any command of the command line, with its settings and the global options.
pub struct Call(Cli);

impl Call {
    /// A JSON list of all commands, each with its `command`, `help`, `makes_artifact` and `settings`.
    /// A setting has a `key`, `help`, `types`, `choices` and `default`, and may be `positional`,
    /// `required` or `many`.
    pub fn definitions() -> Value {
        definitions()
    }

    /// `command`, such as `fit bliss`, with `keys` as for [`AnyStage::new`].
    pub fn new(command: &str, keys: &[(String, Vec<String>)]) -> Result<Self> {
        Self::with(keys, |keys| {
            Ok(match command {
                "demo" => Command::Demo(from_keys(keys)?),
                "run" => Command::Run(from_keys(keys)?),
                "compare" => Command::Compare(from_keys(keys)?),
                "report" => Command::Report(from_keys(keys)?),
                "inspect" => Command::Inspect(from_keys(keys)?),
                "sql" => Command::Sql(from_keys(keys)?),
                "doctor" => Command::Doctor(from_keys(keys)?),
                "scheduler" => Command::Scheduler(from_keys(keys)?),
                "executor" => Command::Executor(from_keys(keys)?),
                stage => Command::Stage(StageCommand(AnyStage::new(stage, keys)?)),
            })
        })
    }

    /// `score` with `keys`, and with the scorer that `adapt` gives it.
    pub fn score(
        keys: &[(String, Vec<String>)],
        adapt: impl FnOnce(Score) -> Score,
    ) -> Result<Self> {
        Self::with(keys, |keys| Ok(Command::Stage(StageCommand(adapt(from_keys(keys)?).into()))))
    }

    fn with(keys: &[Key], command: impl FnOnce(&[Key]) -> anyhow::Result<Command>) -> Result<Self> {
        let options = Vec::from_iter(definition::<EngineBuilder>().get_arguments().map(key_of));
        let (global, own): (Vec<_>, Vec<_>) =
            keys.iter().cloned().partition(|key| options.contains(&key.0.replace('-', "_")));
        let command = command(&own).map_err(Error)?;
        let cli = Cli { command, engine: from_keys(&global).map_err(Error)?, json: true };
        cli.check().map_err(Error)?;
        Ok(Self(cli))
    }

    /// The engine that its global options describe.
    pub fn engine(&self) -> EngineBuilder {
        self.0.engine.clone()
    }

    /// Runs it on `engine`, and prints nothing.
    pub fn run(&self, engine: &Engine) -> Result<Printout> {
        engine.enter(|| self.0.run(engine))
    }
}
