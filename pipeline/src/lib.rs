//! tokensift picks the documents and tokens that are worth training a language model on, and shows
//! whether the pick helped.
//!
//! ```text
//! shards ─tokenize→ store ─fit→ scorer ─score→ scores ─select→ selection ─train→ model ─eval→ loss
//!    └───────score, embed: any pretrained model────↗
//! ```
//!
//! Each of the [`stages`] is a struct of settings, which runs on an [`Engine`] and returns one of the
//! [`artifacts`]. [`Recipe`], [`compare`] and the command line are clients of the same stages.
//!
//! ```
//! use tokensift::Engine;
//! use tokensift::stages::{Generate, Score, Select, Sort, Tokenize};
//!
//! # let folder = tempfile::tempdir()?;
//! # let run = folder.path();
//! let engine = Engine::builder().threads(2).build()?;
//! let corpus = Generate::new(Sort::Text, run.join("corpus")).run(&engine)?;
//!
//! let mut tokenize = Tokenize::new([corpus.path().join("target.jsonl")], 64, run.join("pool"));
//! tokenize.train_bpe = Some(300);
//! let pool = tokenize.run(&engine)?;
//!
//! let mut score = Score::new(&pool, run.join("scores"));
//! score.random = true;
//! let mut select = Select::new(&score.run(&engine)?, run.join("selection"));
//! select.top = Some(0.5);
//! let selection = select.run(&engine)?;
//! assert_eq!(selection.rows()?.count(), pool.rows()?.count().div_ceil(2));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The parts beneath are re-exported: [`datasets`], [`lm`], [`scoring`] and the rest.

pub mod artifacts;
mod cli;
pub mod compare;
mod distribute;
mod doctor;
mod engine;
mod error;
mod estimate;
#[cfg(feature = "cluster")]
mod executor;
mod findings;
mod planner;
mod query;
mod recipe;
mod report;
mod settings;
mod stage;
pub mod stages;
mod text;
mod values;

pub use cli::{Call, Printout, main, main_with};
pub use engine::{Cancellation, DeviceName, Engine, EngineBuilder, Event, SchedulerAddress};
pub use error::{Error, ErrorKind, Result};
pub use recipe::{Estimate, Estimates, Recipe};
pub use report::Report;
pub use text::harmless;
pub use tokensift_datasets::{self as datasets, spell};
pub use {candle_core, tokensift_bilevel as bilevel, tokensift_kernels as kernels};
pub use {tokensift_lm as lm, tokensift_scoring as scoring, tokensift_tuning as tuning};
