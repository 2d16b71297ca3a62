//! tokensift picks the documents and tokens that are worth training a language model on, and shows
//! whether the pick helped.
//!
//! ```text
//! shards ─tokenize→ store ─fit→ scorer ─score→ scores ─select→ selection ─train→ model ─eval→ loss
//! ```
//!
//! This crate is the command line: stages, recipes, queries and clusters. To use the parts from Rust, see
//! [`tokensift_datasets`], [`tokensift_lm`] and [`tokensift_scoring`].

mod cli;
mod cluster;
mod compare;
mod context;
mod demo;
mod forecast;
mod inspect;
mod interrupt;
mod progress;
mod query;
mod recipe;
mod report;
mod spread;
mod stages;
mod team;
mod terminal;
mod values;

pub use cli::main;
