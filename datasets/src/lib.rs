//! From shards of text to rows of token ids, and the folders that hold every result.
//!
//! ```text
//! Shard ─tokenize→ Store ─Rows→ Sampler → batches of Row
//!                          └──→ export_parquet
//! ```
//!
//! [`tokenize`] fills a store, [`Rows`] reads a store or a selection from it, and [`Sampler`]
//! shuffles those rows. [`artifact`] makes sure that a folder is either whole or plainly unfinished.

pub mod artifact;
mod decoding;
mod error;
mod export;
mod metrics;
mod read;
mod rows;
mod sampler;
mod scores;
mod seed;
mod shard;
mod store;
mod table;
mod tokenizer;

pub use error::{Error, InFile, Place, Result};
pub use export::export_parquet;
pub use metrics::Metrics;
pub use rows::{Row, Rows};
pub use sampler::Sampler;
pub use scores::ScoreWriter;
pub use seed::generator;
pub use shard::{Shard, ShardList};
pub use store::{Origin, Packing, Store, StoreSettings, Trace, tokenize};

pub use tokenizer::{Tokenizer, train_bpe};
