//! The stages `tune`, one for each method.

mod bambi;
mod networks;
mod noise;
mod parties;
mod stn;

pub use self::bambi::TuneBambi;
pub use self::networks::NetworkOptions;
pub(super) use self::stn::SCHEDULE;
pub use self::stn::{TuneStn, UpperOptions};
