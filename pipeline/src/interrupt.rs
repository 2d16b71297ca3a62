//! Ctrl-C and SIGTERM. They end the process at once, unless a stage has work to save first.

use std::sync::atomic::{AtomicBool, AtomicI32, Ordering};

use anyhow::{Result, bail};

static DEFERRED: AtomicBool = AtomicBool::new(false);
static NEVER_DEFERRED: AtomicBool = AtomicBool::new(false);
/// The signal that came while they were deferred, or 0.
static RECEIVED: AtomicI32 = AtomicI32::new(0);

/// A stage has stopped because it was told to.
#[derive(Debug, thiserror::Error)]
#[error("interrupted; the same command goes on from here")]
pub(crate) struct Interrupted(i32);

impl Interrupted {
    /// The one that a shell gives for this signal.
    pub fn exit_code(&self) -> u8 {
        128 + self.0 as u8
    }
}

#[cfg(unix)]
pub(crate) fn listen() -> Result<()> {
    use std::time::{Duration, Instant};

    use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};

    // Caught, SIGXFSZ lets a write past the limit on file size fail like one to a full disk.
    let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM, SIGXFSZ])?;
    std::thread::Builder::new().stack_size(1 << 18).spawn(move || {
        let mut first: Option<Instant> = None;
        for signal in signals.forever().filter(|&signal| signal != SIGXFSZ) {
            // `timeout` and batch schedulers send one signal twice, which is not impatience.
            let insists = first.is_some_and(|first| first.elapsed() > Duration::from_millis(500));
            if !DEFERRED.load(Ordering::SeqCst) || (insists && signal == SIGINT) {
                let _ = signal_hook::low_level::emulate_default_handler(signal);
            } else if first.is_none() {
                first = Some(Instant::now());
                RECEIVED.store(signal, Ordering::SeqCst);
                crate::terminal::log("stopping after a checkpoint; Ctrl-C again stops at once");
            }
        }
    })?;
    Ok(())
}

#[cfg(not(unix))]
pub(crate) fn listen() -> Result<()> {
    Ok(())
}

/// Says whether the running stage looks at [`requested`] often, and then saves its work.
pub(crate) fn defer(deferred: bool) {
    DEFERRED.store(deferred && !NEVER_DEFERRED.load(Ordering::SeqCst), Ordering::SeqCst);
}

/// For a process whose unsaved work another takes over.
#[cfg(feature = "cluster")]
pub(crate) fn never_defer() {
    NEVER_DEFERRED.store(true, Ordering::SeqCst);
}

/// The error with which to stop, also if it is another rank that has been told to.
pub(crate) fn stop() -> Interrupted {
    const SIGTERM: i32 = 15;
    Interrupted(
        Some(RECEIVED.load(Ordering::SeqCst)).filter(|&signal| signal != 0).unwrap_or(SIGTERM),
    )
}

pub(crate) fn requested() -> bool {
    RECEIVED.load(Ordering::SeqCst) != 0
}

/// Fails if a stop has been requested.
pub(crate) fn check() -> Result<()> {
    if requested() { bail!(stop()) } else { Ok(()) }
}
