//! `tokensift tune`

mod bambi;
mod networks;
mod parties;
mod stn;

use clap::Subcommand;

use super::Stage;

/// The hyperparameters of each step, in an artifact of `tune stn`.
pub(super) const SCHEDULE: &str = "schedule.parquet";

#[derive(Debug, Subcommand)]
pub(crate) enum Tune {
    /// Dropout rates and augmentations, by a Self-Tuning Network, or by grid or random search
    Stn(stn::TuneStn),
    /// A representation or a penalty for each of several parties that hold columns of one table
    Bambi(bambi::TuneBambi),
}

impl Tune {
    pub fn stage(&self) -> &dyn Stage {
        match self {
            Self::Stn(stage) => stage,
            Self::Bambi(stage) => stage,
        }
    }
}
