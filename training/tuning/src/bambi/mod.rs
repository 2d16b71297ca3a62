//! BAMBI: bilevel optimization in vertical federated learning, where each party holds some columns.
//!
//! ```text
//! upper level   min over x    f = the loss of Σₘ Tₘ(xₘ, aₘ)·yₘ*(x)                on the upper set
//! lower level   y* = argmin   g = that loss + Σₘ cₘ(xₘ)·‖yₘ‖²                     on the lower set
//! ```
//!
//! Party m alone knows its columns aₘ and its weights xₘ and yₘ. In Problem 1, x is a network T and c a
//! constant; in Problem 2, T is the identity and x is log c. The first party also holds the labels, and
//! as the [`Server`] it coordinates every [`Party`], through [`Message`]s alone.

mod features;
mod key;
mod labels;
mod message;
mod party;
mod privacy;
mod server;
mod sets;
mod settings;
#[cfg(test)]
mod tests;

pub use self::key::NoiseKey;
#[doc(hidden)] // A trait's alias cannot be deprecated.
pub use self::message::Transport as Wire;
pub use self::message::{Message, Transport, channel};
pub use self::party::{Files, Party};
pub use self::server::{Federation, Server};
pub use self::settings::{BambiSettings, Loss, Mechanism, Problem};
