//! The settings of an engine.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use tokensift_kernels::Gpu;

use super::cluster::Cluster;
use super::{DeviceName, Engine, Event, Observer, ProcessGroup, SchedulerAddress, Threads};
use crate::error::{Error, Result, needs};
use crate::settings::defaults;
use crate::values::at_least;

/// The settings of an [`Engine`].
#[derive(Clone, Args)]
#[command(next_help_heading = "Global options")]
pub struct EngineBuilder {
    /// The random seed [default: 0]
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
    /// Run filter, dedup, tokenize, score, embed and select on this Ballista scheduler's executors
    #[arg(long, global = true, value_name = "URL", help_heading = "Several machines")]
    pub(crate) cluster: Option<SchedulerAddress>,
    /// The number of tasks to split such a stage into [default: one per input file, or per 65,536
    /// tokens up to 1,024 tasks]
    #[arg(long, global = true, value_name = "N", value_parser = at_least(1), help_heading = "Several machines")]
    tasks: Option<u64>,
    /// Under mpirun, fail if another rank keeps a step waiting for this long
    #[arg(long, global = true, value_name = "SECONDS", default_value = "1800", value_parser = at_least(1), help_heading = "Several machines")]
    rank_timeout: u64,
    #[arg(skip)]
    joins_ranks: bool,
    #[arg(skip)]
    observer: Observer,
}

impl Engine {
    /// By default an engine computes on all cores with seed 0, and reports nothing.
    pub fn builder() -> EngineBuilder {
        defaults()
    }
}

impl EngineBuilder {
    /// Sets the random seed, which takes the place of a recipe's.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed: Some(seed), ..self }
    }

    /// Sets the number of threads; 0 is one for each core.
    pub fn threads(self, threads: usize) -> Self {
        Self { threads: NonZeroUsize::new(threads), ..self }
    }

    /// Sets where models run.
    pub fn device(self, device: DeviceName) -> Self {
        Self { device, ..self }
    }

    /// Has stages replace an output that was made with other settings or inputs.
    pub fn overwrite(self, overwrite: bool) -> Self {
        Self { overwrite, ..self }
    }

    /// Runs the stages that can be split on the executors of `scheduler`, in so many `tasks`.
    pub fn cluster(self, scheduler: SchedulerAddress, tasks: Option<u64>) -> Self {
        Self { cluster: Some(scheduler), tasks, ..self }
    }

    /// Joins the other ranks, if `mpirun` started the process. MPI allows that once in a process,
    /// and it must end with [`Engine::finish`]. A rank that times out ends the process.
    pub fn join_ranks(self, joins_ranks: bool) -> Self {
        Self { joins_ranks, ..self }
    }

    /// Has `observe` told of progress and notes, from any of the engine's threads.
    pub fn on_progress(self, observe: impl Fn(Event) + Send + Sync + 'static) -> Self {
        Self { observer: Observer(Some(Arc::new(observe))), ..self }
    }

    /// Starts the threads, and opens the device.
    pub fn build(self) -> Result<Engine> {
        self.start().map_err(Error)
    }

    fn start(self) -> anyhow::Result<Engine> {
        needs(self.tasks.is_some(), self.cluster.is_some(), "[`tasks`] needs [`cluster`]")?;
        let cluster = self.cluster.map(|at| Cluster::new(at, self.tasks)).transpose()?;
        let threads = Threads::start(self.threads.map_or(0, NonZeroUsize::get))?;
        let device = threads.run(|| self.device.open())?;
        let timeout = Duration::from_secs(self.rank_timeout);
        let group = match self.joins_ranks {
            true => threads.run(|| ProcessGroup::join(timeout, self.observer.clone()))?,
            false => ProcessGroup::default(),
        };
        Ok(Engine {
            seed: self.seed,
            prefers_bf16: Gpu::of(&device)?.is_some_and(|gpu| gpu.has_bf16()),
            device,
            overwrite: self.overwrite,
            cluster,
            is_executor: false,
            observer: if group.leads() { self.observer } else { Observer::default() },
            group,
            threads: threads.into(),
            cancellation: Default::default(),
            peak_memory: None,
        })
    }
}
