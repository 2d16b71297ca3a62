//! Folders that record what made them.
//!
//! A stage states a [`Plan`], and [`Output::begin`] finds the work done, refuses, or hands over a
//! staging folder. `_manifest.json` appears last, so a folder that has one is whole.
//! With [`Pieces`], several processes share that work. A folder may be an `s3://` URL.

mod bucket;
mod files;
mod hashes;
mod journal;
mod manifest;
mod output;
mod piece;
mod pieces;
mod plan;
mod reading;
mod site;
mod staging;

pub use hashes::hash_files;
pub(crate) use hashes::{hash_each, hash_json};
pub use journal::Journal;
pub use manifest::{FileEntry, Input, Kind, Manifest, Summary};
pub use output::{Begun, Output};
pub use piece::Piece;
pub use pieces::{Division, Job, Pieces};
pub use plan::Plan;
pub use reading::Artifact;
