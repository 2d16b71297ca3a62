//! The command line: the only client that prints, draws progress bars and handles signals.

mod bars;
mod call;
mod definitions;
mod demo;
mod doctor;
mod inspect;
mod run;
#[cfg(feature = "cluster")]
mod serve;
mod servers;
mod signals;
mod sql;
mod stages;
mod terminal;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::{Parser, Subcommand};
use serde::Deserialize;
use serde_json::{Value, json};
use tokensift_datasets::as_flag;

pub use self::call::Call;
use self::stages::StageCommand;
pub use self::terminal::Printout;
use self::terminal::{log, table};
use crate::compare::Compare;
use crate::doctor::Doctor;
use crate::engine::{Engine, EngineBuilder};
use crate::error::{Error, ErrorKind, Misuse};
use crate::findings::Findings;
use crate::report::Report;

/// Picks the documents and tokens worth training a language model on, and shows whether the pick helped.
#[derive(Parser)]
#[command(name = "tokensift", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    engine: EngineBuilder,
    /// Print the result as one JSON object
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Demo),
    Run(run::Run),
    #[command(flatten)]
    Stage(StageCommand),
    Compare(Box<Compare>),
    Report(Report),
    Inspect(inspect::Inspect),
    Sql(sql::Sql),
    Doctor(Doctor),
    Scheduler(servers::Scheduler),
    Executor(servers::Executor),
}

/// Runs the command that the process was started with. Exits with 0 on success, 1 on failure,
/// 2 on misuse, and 128 plus the signal after an interrupt.
pub fn main() -> ExitCode {
    main_with(std::env::args_os()).into()
}

/// The same with these `arguments`, of which the first is the program's name. Returns the exit code,
/// unless they do not parse or ask for help, which ends the process.
pub fn main_with(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    let cli = Cli::parse_from(arguments);
    let engine = match cli.engine() {
        Ok(engine) => engine,
        Err(error) => return fail(&Error(error), 0),
    };
    let rank = engine.rank();
    let printed = engine.enter(|| cli.run(&engine)).and_then(|printout| {
        engine.finish();
        if rank == 0 {
            printout.print(cli.json).map_err(Error)?;
        }
        Ok(matches!(cli.command, Command::Doctor(_)) && printout.json["passed"] == false)
    });
    printed.map_or_else(|error| fail(&error, rank), u8::from)
}

fn fail(error: &Error, rank: u32) -> u8 {
    let mut message = error.spelled(&as_flag);
    if error.kind() == ErrorKind::Cancelled {
        if rank == 0 {
            log(message);
        }
        return signals::exit_code();
    }
    // By the text, because the libraries in between keep no more of the cause.
    let full = ["No space left", "quota exceeded", "File too large"];
    if full.iter().any(|cause| message.contains(cause)) {
        message += "\nhelp: make room, and run the same command again; it goes on from its last checkpoint";
    }
    let origin = if rank == 0 { String::new() } else { format!("rank {rank}: ") };
    log(format!("error: {origin}{message}"));
    if error.kind() == ErrorKind::Settings { 2 } else { 1 }
}

impl Cli {
    /// Checks the settings, and says whether the ranks of `mpirun` share the work.
    fn check(&self) -> Result<bool> {
        let stage = if let Command::Stage(stage) = &self.command { Some(&stage.0.0) } else { None };
        stage.iter().try_for_each(|stage| stage.check())?;
        let sharding = stage.and_then(|stage| stage.sharding());
        let is_shard = sharding.as_ref().is_some_and(|sharding| sharding.shard.is_some());
        let misuse = match &self.command {
            _ if self.engine.cluster.is_none() => None,
            _ if is_shard => {
                Some("--shard and --cluster are two ways to divide the work; choose one")
            }
            Command::Run(_) | Command::Compare(_) | Command::Demo(_) => None,
            Command::Stage(_) if sharding.is_some() => None,
            Command::Executor(_) => Some("an executor takes its scheduler from --scheduler"),
            _ => Some(
                "--cluster is for tokenize, score and select, and for run, compare and demo, which use those",
            ),
        };
        if let Some(misuse) = misuse {
            bail!(Misuse(misuse.into()));
        }
        // mpirun can also start shards or executors, which are on their own.
        Ok(matches!(self.command, Command::Stage(_) | Command::Run(_)) && !is_shard)
    }

    fn engine(&self) -> Result<Engine> {
        let is_shared = self.check()?;
        let engine =
            self.engine.clone().join_ranks(is_shared).on_progress(bars::observer()).build()?;
        // An executor's task that is cut short goes to another, and must not fail its job.
        signals::listen(&engine, !matches!(self.command, Command::Executor(_)))?;
        Ok(engine)
    }

    fn run(&self, engine: &Engine) -> Result<Printout> {
        match &self.command {
            Command::Demo(demo) => demo.run(engine),
            Command::Run(run) => run.run(engine),
            Command::Stage(stage) => Ok(Printout::of(&stage.0.run(engine)?)),
            Command::Compare(settings) => compare(settings, engine),
            Command::Report(report) => {
                let stages = report.run(engine)?;
                let out = report.file().display().to_string();
                let json = json!({"kind": "report", "out": out, "stages": stages});
                Ok(Printout { text: format!("report {out}: stages {stages}"), json })
            }
            Command::Inspect(inspect) => inspect.run(),
            Command::Sql(sql) => sql.run(self.json),
            Command::Doctor(settings) => doctor::printout(&settings.run(engine)?),
            #[cfg(feature = "cluster")]
            Command::Scheduler(scheduler) => scheduler.serve(),
            #[cfg(feature = "cluster")]
            Command::Executor(executor) => executor.serve(engine),
            #[cfg(not(feature = "cluster"))]
            Command::Scheduler(_) => Err(crate::engine::cluster::not_built("scheduler")),
            #[cfg(not(feature = "cluster"))]
            Command::Executor(_) => Err(crate::engine::cluster::not_built("executor")),
        }
    }
}

fn compare(settings: &Compare, engine: &Engine) -> Result<Printout> {
    let comparison = settings.run(engine)?;
    let findings = Findings::deserialize(Value::from(comparison.counts.clone()))?;
    let (header, lines) = findings.table();
    let page = Report::new(&settings.out).file();
    let mut text = format!("{}\n\n{}\n\n", table(&header, lines), findings.legend());
    text += &format!("{}\nThe report is {}", findings.conclusion, page.display());
    if let Some(winner) = &findings.winner {
        text += &format!(
            "\n\nTo apply {winner} at full size, set the variables to those of your own run:"
        );
        for command in Vec::<String>::deserialize(&comparison.counts["commands"])? {
            text += &format!("\n    {command}");
        }
    }
    Ok(Printout { text, json: Printout::of(&comparison).json })
}
