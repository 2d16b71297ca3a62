//! The command line, and its exit codes.

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::{Args, Parser, Subcommand};

use crate::cluster::{self, Address, Cluster};
use crate::context::Context;
use crate::interrupt::{self, Interrupted};
use crate::stages::StageCommand;
use crate::team::Team;
use crate::terminal::{self, Report};
use crate::values::{DeviceName, at_least};
use crate::{compare, demo, inspect, query, recipe, report};

const WORKER_STACK_BYTES: usize = 4 << 20;

/// Picks the documents and tokens worth training a language model on, and shows whether the pick helped.
#[derive(Debug, Parser)]
#[command(name = "tokensift", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    globals: Globals,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Everywhere")]
struct Globals {
    /// Decides every random draw [default: 0]
    #[arg(long, global = true, value_name = "N")]
    seed: Option<u64>,
    /// Threads to compute on [default: all cores]
    #[arg(long, global = true, value_name = "N")]
    threads: Option<NonZeroUsize>,
    /// Where models run: cpu, cuda or cuda:N
    #[arg(long, global = true, default_value = "cpu")]
    device: DeviceName,
    /// Replace an output that was made with other settings or inputs
    #[arg(long, global = true)]
    overwrite: bool,
    /// Print the result as one JSON object
    #[arg(long, global = true)]
    json: bool,
    /// Run tokenize, score and select on this scheduler's executors
    #[arg(long, global = true, value_name = "URL", help_heading = "Several machines")]
    cluster: Option<Address>,
    /// The tasks into which such a stage is cut [default: one for each input file, or for 65,536
    /// tokens up to 1,024 tasks]
    #[arg(long, global = true, value_name = "N", value_parser = at_least(1), help_heading = "Several machines")]
    tasks: Option<u64>,
    /// Under mpirun, the longest wait for another rank within a step
    #[arg(long, global = true, value_name = "SECONDS", default_value = "1800", value_parser = at_least(1), help_heading = "Several machines")]
    rank_timeout: u64,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run the whole path on a generated corpus
    Demo(demo::Demo),
    /// Run the stages of a TOML recipe, skipping those that are done
    Run(recipe::Run),
    #[command(flatten)]
    Stage(Box<StageCommand>),
    /// Train on what some methods select and on random rows, and say whether selecting helped
    Compare(Box<compare::Compare>),
    /// Write one HTML file about a run
    Report(report::Report),
    /// Summarize an artifact, or show rows as text
    Inspect(inspect::Inspect),
    /// Query artifacts with SQL
    Sql(query::Sql),
    /// Start the scheduler of a cluster
    Scheduler(cluster::Scheduler),
    /// Work for that scheduler
    Executor(cluster::Executor),
}

/// Options that parse, but do not go together.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Misuse(pub String);

/// Runs the command that the process was started with. Exits with 0 on success, 1 on failure,
/// 2 on misuse, and 128 plus the signal after an interrupt.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    match run_in_pool(&cli).and_then(|report| report.print(cli.globals.json)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            if let Some(interrupted) = error.downcast_ref::<Interrupted>() {
                terminal::log(format!("{error:#}"));
                return ExitCode::from(interrupted.exit_code());
            }
            let message = format!("{error:#}");
            // By the text, because the libraries in between keep no more of the cause.
            let full = ["No space left", "quota exceeded", "File too large"];
            let help = match full.iter().any(|cause| message.contains(cause)) {
                true => {
                    "\nhelp: make room, and run the same command again; it goes on from its last checkpoint"
                }
                false => "",
            };
            terminal::error(message + help);
            ExitCode::from(if error.is::<Misuse>() { 2 } else { 1 })
        }
    }
}

/// Runs the command on the first thread of the pool, from where a kernel starts without waking a
/// thread and putting this one to sleep. Only that thread plans queries and needs their deep stack:
/// one for every core would not fit under a limit on virtual memory.
fn run_in_pool(cli: &Cli) -> Result<Report> {
    interrupt::listen()?;
    let first = || {
        rayon::ThreadPoolBuilder::new()
            .num_threads(cli.globals.threads.map_or(0, NonZeroUsize::get))
            .stack_size(WORKER_STACK_BYTES)
            .use_current_thread()
            .build_global()?;
        run(cli)
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(query::STACK_BYTES);
        thread
            .spawn_scoped(scope, first)?
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// The stage that a command `line` runs.
#[cfg(feature = "cluster")]
pub(crate) fn stage_of(line: &[OsString]) -> Result<StageCommand> {
    match Cli::try_parse_from([&"tokensift".into()].into_iter().chain(line))?.command {
        Command::Stage(command) => Ok(*command),
        _ => bail!("the command is not a stage"),
    }
}

impl Cli {
    fn cluster(&self) -> Result<Option<Cluster>> {
        let Globals { cluster, tasks, .. } = &self.globals;
        let misuse = match (cluster, &self.command) {
            (None, _) if tasks.is_some() => "--tasks needs --cluster",
            (None, _) => return Ok(None),
            (_, Command::Stage(command)) if command.shard().is_some() => {
                "--shard and --cluster are two ways to divide the work; choose one"
            }
            (Some(scheduler), command) if command.can_use_cluster() => {
                let cluster = Cluster { scheduler: scheduler.clone(), tasks: *tasks };
                return cluster.check().map(|()| Some(cluster));
            }
            (_, Command::Executor(_)) => "an executor takes its scheduler from --scheduler",
            _ => {
                "--cluster is for tokenize, score and select, and for run, compare and demo, which use those"
            }
        };
        bail!(Misuse(misuse.into()))
    }
}

impl Command {
    fn can_use_cluster(&self) -> bool {
        match self {
            Self::Stage(command) => command.is_divisible(),
            other => matches!(other, Self::Run(_) | Self::Compare(_) | Self::Demo(_)),
        }
    }

    /// Whether the ranks of `mpirun` share it. That can also start shards or executors, which are
    /// on their own.
    fn is_teamwork(&self) -> bool {
        match self {
            Self::Stage(command) => command.shard().is_none(),
            other => matches!(other, Self::Run(_)),
        }
    }
}

fn run(cli: &Cli) -> Result<Report> {
    let Cli { command, globals } = cli;
    if let Command::Stage(command) = command {
        command.stage().check()?;
    }
    let (cluster, device) = (cli.cluster()?, globals.device.open()?);
    let patience = Duration::from_secs(globals.rank_timeout);
    let context = Context {
        seed: globals.seed,
        prefers_bf16: !device.is_cpu(),
        device,
        overwrite: globals.overwrite,
        cluster,
        is_executor: false,
        team: if command.is_teamwork() { Team::join(patience)? } else { Team::default() },
        line: std::env::args_os().skip(1).collect::<Vec<OsString>>(),
    };
    let report = match command {
        Command::Demo(demo) => demo.run(&context),
        Command::Run(run) => run.run(&context),
        Command::Stage(command) => Ok(command.stage().run(&context)?.report()),
        Command::Compare(compare) => compare.run(&context),
        Command::Report(report) => report.run(),
        Command::Inspect(inspect) => inspect.run(),
        Command::Sql(sql) => sql.run(globals.json),
        Command::Scheduler(scheduler) => match scheduler.serve()? {},
        Command::Executor(executor) => match executor.serve(&context)? {},
    }?;
    context.team.leave();
    Ok(report)
}
