//! What a stage may use: threads, a device, a seed, progress, cancellation and other processes.

mod builder;
pub(crate) mod cluster;
mod device;
mod memory;
mod progress;
mod ranks;
mod threads;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use candle_core::Device;
use indicatif::DecimalBytes;
use tokensift_datasets::{HubFiles, from_hub};

pub use self::builder::EngineBuilder;
pub use self::cluster::SchedulerAddress;
pub use self::device::DeviceName;
pub(crate) use self::memory::{PeakMemory, check_fits, memory_limit};
pub use self::progress::{Cancellation, Event};
pub(crate) use self::progress::{Observer, Progress};
pub(crate) use self::ranks::ProcessGroup;
use self::threads::Threads;
use crate::error::Error;

/// Runs stages, one at a time. Engines share nothing, so several can run side by side; a clone is
/// another handle to the same engine.
#[derive(Clone)]
pub struct Engine {
    /// `None` if the user gave none, which lets a recipe supply its own.
    pub(crate) seed: Option<u64>,
    pub(crate) device: Device,
    /// Whether the default precision is that of a GPU. An executor takes this from its client.
    pub(crate) prefers_bf16: bool,
    pub(crate) overwrite: bool,
    pub(crate) cluster: Option<cluster::Cluster>,
    pub(crate) is_executor: bool,
    pub(crate) group: ProcessGroup,
    pub(crate) cancellation: Cancellation,
    pub(crate) observer: Observer,
    pub(crate) threads: Arc<Threads>,
    pub(crate) peak_memory: Option<PeakMemory>,
}

impl Engine {
    /// A handle by which another thread can stop this engine.
    pub fn cancellation(&self) -> Cancellation {
        self.cancellation.clone()
    }

    /// The MPI rank of this process, or 0. Only rank 0 reports progress.
    pub fn rank(&self) -> u32 {
        self.group.rank()
    }

    /// Waits for the other ranks, if any, and ends the use of MPI. Call it only after a success:
    /// a rank that exits without it has `mpirun` end the others, which may be waiting elsewhere.
    pub fn finish(self) {
        self.threads.run(|| self.group.leave());
    }

    /// Does `work` on the engine's threads. Every public entry point goes through here.
    pub(crate) fn enter<T: Send>(
        &self,
        work: impl FnOnce() -> Result<T> + Send,
    ) -> Result<T, Error> {
        self.threads.run(|| {
            let result = work();
            self.cancellation.set_checkpointing(false);
            result.map_err(Error)
        })
    }

    /// Shows the progress of `work`, which returns `None` if it has stopped at a checkpoint.
    pub(crate) fn until_cancelled<T>(
        &self,
        label: &str,
        total: u64,
        work: impl FnOnce(&dyn tokensift_datasets::Progress) -> tokensift_datasets::Result<Option<T>>,
    ) -> Result<T> {
        let progress = self.progress(label, total);
        self.cancellation.set_checkpointing(true);
        let result = work(&progress)?;
        if result.is_none() {
            self.cancellation.check()?;
        }
        result.ok_or_else(|| anyhow::anyhow!("{label} stopped before the end"))
    }

    pub(crate) fn seed(&self) -> u64 {
        self.seed.unwrap_or(0)
    }

    /// The same engine without its other ranks and its cluster.
    pub(crate) fn alone(&self) -> Self {
        Self { group: ProcessGroup::default(), cluster: None, peak_memory: None, ..self.clone() }
    }

    pub(crate) fn note(&self, message: impl AsRef<str>) {
        self.observer.tell(Event::Note(message.as_ref()));
    }

    /// Starts to report on a job of `total` units.
    pub(crate) fn progress<'a>(&'a self, label: &'a str, total: u64) -> Progress<'a> {
        Progress::start(&self.observer, &self.cancellation, label, total)
    }

    /// `name` if it is a path, or the downloaded `files` if it is a name on the Hub or in S3.
    pub(crate) fn local_or_hub(&self, name: &Path, files: HubFiles) -> Result<PathBuf> {
        let note =
            |url: &str, bytes| self.note(format!("downloading {url} ({})", DecimalBytes(bytes)));
        Ok(from_hub(name, files, &note)?)
    }
}
