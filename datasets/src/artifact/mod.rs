//! Folders that record what made them.
//!
//! A stage states a [`Plan`], and [`Output::begin`] finds the work done, refuses, or hands over a
//! staging folder. `_manifest.json` appears last, so a folder that has one is whole.

mod files;
mod hashes;
mod journal;
mod manifest;
mod output;
mod plan;
mod staging;

pub use hashes::hash_files;
pub(crate) use hashes::{hash_each, hash_json};
pub use journal::Journal;
pub use manifest::{Artifact, FileEntry, Input, Kind, Manifest, Summary};
pub use output::{Begun, Output};
pub use plan::Plan;
