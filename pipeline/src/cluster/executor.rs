//! Does the tasks that Ballista brings, one at a time and each on all threads.

use std::convert::Infallible;
use std::sync::mpsc::{Receiver, Sender, channel};

use anyhow::{Context as _, Result, bail};
use tokensift_datasets::artifact::Pieces;

use super::query::{self, Order};
use super::{Executor, servers};
use crate::context::Context;
use crate::spread::{self, Work};
use crate::terminal::log;
use crate::{cli, interrupt};

struct Task {
    /// An [`Order`] as JSON.
    order: String,
    number: u32,
    reply: Sender<Result<(), String>>,
}

/// The next task, or why there will be none.
type Tasks = Receiver<Result<Task>>;

impl Task {
    fn answer(&self, result: Result<()>) {
        let result = result.map_err(|error| format!("task {}: {error:#}", self.number));
        if let Err(message) = &result {
            log(format!("executor: {message}"));
        }
        let _ = self.reply.send(result);
    }
}

impl Executor {
    pub fn serve(&self, context: &Context) -> Result<Infallible> {
        // A task that is cut short goes to another executor, and must not fail its job.
        interrupt::never_defer();
        let ((sender, tasks), runtime) = (channel(), servers::runtime()?);
        let stopped = sender.clone();
        let function = query::function(move |order, number| {
            let (reply, answer) = channel();
            let _ = sender.send(Ok(Task { order: order.into(), number, reply }));
            answer.recv().unwrap_or_else(|_| Err("the executor has crashed".into()))
        });
        self.start(&runtime, function, move |error| drop(stopped.send(Err(error))))?;
        let mut next = tasks.recv()?;
        loop {
            let task = next.context("executor")?;
            next = serve_order(&task, &tasks, context).or_else(|error| {
                task.answer(Err(error));
                tasks.recv()
            })?;
        }
    }
}

/// Opens the stage of the task `first`, and keeps it open, with its models, for as long as tasks of
/// the same order follow. Returns what comes after those. After an error, `first` has no answer yet.
fn serve_order(first: &Task, tasks: &Tasks, own: &Context) -> Result<Result<Task>> {
    let order: Order = serde_json::from_str(&first.order)?;
    if order.version != env!("CARGO_PKG_VERSION") {
        bail!("the executor is tokensift {}, not {}", env!("CARGO_PKG_VERSION"), order.version);
    }
    // With everything in S3, the client's folder need not exist here.
    let _ = std::env::set_current_dir(&order.folder);
    let (seed, prefers_bf16) = (order.seed, order.prefers_bf16);
    let context = Context { seed, prefers_bf16, is_executor: true, cluster: None, ..own.clone() };
    let command = cli::stage_of(&order.line)?;
    let work =
        command.stage().divide(&context).context("this stage does not run on a cluster")??;
    if let Some(changes) = work.outline().differences(&order.job.plan) {
        bail!("an executor does not see what the client saw: {changes}");
    }
    first.answer(make(work.as_ref(), &order, first.number, &context));
    loop {
        match tasks.recv()? {
            Ok(task) if task.order == first.order => {
                task.answer(make(work.as_ref(), &order, task.number, &context));
            }
            other => return Ok(other),
        }
    }
}

fn make(work: &dyn Work, order: &Order, number: u32, context: &Context) -> Result<()> {
    let pieces = Pieces::find(&order.out, order.job.clone())?;
    if spread::make(work, &pieces, number, context)? {
        log(format!("executor: made piece {number} of {}", order.out.display()));
    }
    Ok(())
}
