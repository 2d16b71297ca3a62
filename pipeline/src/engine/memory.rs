//! Refuses work that cannot fit in memory, which would otherwise end in an abort or a kill.

use std::fs::read_to_string;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail};
use indicatif::DecimalBytes;

use super::Engine;

/// Estimates the peak memory of the stage that is running, in bytes, if that can be done.
pub(crate) type PeakMemory = Arc<dyn Fn() -> Option<f64> + Send + Sync>;

const OVERRIDE: &str = "TOKENSIFT_MEMORY_GB";

/// The first number after `label` in one of Linux's files.
fn figure(path: impl AsRef<Path>, label: &str) -> Option<f64> {
    let text = read_to_string(path).ok()?;
    text.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next()?.parse().ok())
}

/// The most bytes that this process can ever have, and what sets that limit. Memory that others hold
/// now is not subtracted, since they may let go of it.
pub(crate) fn memory_limit() -> Option<(f64, &'static str)> {
    if let Some(given) = std::env::var(OVERRIDE).ok().and_then(|text| text.parse::<f64>().ok()) {
        return Some((given * 1e9, OVERRIDE));
    }
    let kilobytes = |label| figure("/proc/meminfo", label).map(|count| count * 1024.0);
    let swap = kilobytes("SwapTotal:").unwrap_or(0.0);
    let mut limits = vec![
        (kilobytes("MemTotal:").map(|bytes| bytes + swap), "this machine"),
        (figure("/proc/self/limits", "Max address space"), "ulimit -v"),
        (figure("/proc/self/limits", "Max data size"), "ulimit -d"),
    ];
    let groups = read_to_string("/proc/self/cgroup").unwrap_or_default();
    let versions = [
        ("0::/", "/sys/fs/cgroup", "memory.max"),
        (":memory:/", "/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
    ];
    for (mark, root, file) in versions {
        let own = groups.lines().find_map(|line| Some(Path::new(line.split_once(mark)?.1)));
        for group in own.iter().flat_map(|own| own.ancestors()) {
            let bytes = figure(Path::new(root).join(group).join(file), "");
            limits.push((bytes.map(|bytes| bytes + swap), "its container or job"));
        }
    }
    let known = limits.into_iter().filter_map(|(bytes, cause)| Some((bytes?, cause)));
    known.min_by(|a, b| a.0.total_cmp(&b.0))
}

impl Engine {
    /// Fails if the running stage will not fit. Call it before the stage's first large allocation, so
    /// that a stage which is done already is never refused.
    pub(crate) fn check_memory(&self) -> Result<()> {
        // On a GPU, most of the estimate lies in the device's memory.
        let estimate = self.peak_memory.as_ref().filter(|_| self.device.is_cpu());
        estimate.and_then(|estimate| estimate()).map_or(Ok(()), check_fits)
    }
}

/// Fails if the process cannot have `bytes` of memory.
pub(crate) fn check_fits(bytes: f64) -> Result<()> {
    let Some((most, cause)) = memory_limit().filter(|&(most, _)| bytes > most) else {
        return Ok(());
    };
    let [bytes, most] = [bytes, most].map(|count| DecimalBytes(count as u64));
    let help = format!("choose a smaller model or batch; {OVERRIDE} sets another limit");
    bail!("this needs about {bytes} of memory, but {cause} allows {most}\nhelp: {help}")
}
