//! Folders that record what made them.
//!
//! A stage states a [`Plan`], and [`Output::begin`] finds the work done, refuses, or hands over a
//! staging folder. `_manifest.json` appears last, so a folder that has one is whole.

mod files;
mod manifest;
mod output;
mod plan;

pub use files::hash_files;
pub use manifest::{Artifact, FileEntry, Input, Kind, Manifest, Summary};
pub use output::{Begun, Output};
pub use plan::Plan;
