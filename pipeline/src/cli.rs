//! The command line, and its exit codes.

use std::num::NonZeroUsize;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Parser, Subcommand};

use crate::context::Context;
use crate::interrupt::{self, Interrupted};
use crate::stages::StageCommand;
use crate::terminal::{self, Report};
use crate::values::DeviceName;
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
            let message = format!("error: {error:#}");
            // By the text, because the libraries in between keep no more of the cause.
            let full = ["No space left", "quota exceeded", "File too large"];
            let help = match full.iter().any(|cause| message.contains(cause)) {
                true => {
                    "\nhelp: make room, and run the same command again; it goes on from its last checkpoint"
                }
                false => "",
            };
            terminal::log(message + help);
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

fn run(Cli { command, globals }: &Cli) -> Result<Report> {
    let context = Context {
        seed: globals.seed,
        device: globals.device.open()?,
        overwrite: globals.overwrite,
    };
    match command {
        Command::Demo(demo) => demo.run(&context),
        Command::Run(run) => run.run(&context),
        Command::Stage(command) => {
            command.stage().check()?;
            Ok(command.stage().run(&context)?.report())
        }
        Command::Compare(compare) => compare.run(&context),
        Command::Report(report) => report.run(),
        Command::Inspect(inspect) => inspect.run(),
        Command::Sql(sql) => sql.run(globals.json),
    }
}
