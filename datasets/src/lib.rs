//! From shards of text to rows of token ids, and the folders that hold every result.
//!
//! ```text
//! Shard ─Filter, Deduplication→ Corpus, whose parts are shards again
//! Shard ─tokenize→ Store ─Rows→ Sampler → batches of Row
//!                    │     └──→ export, DocumentExport
//!                    └ scores ─select→ selection, which Rows reads like a store
//! Shard ─score_documents→ scores or embeddings of documents ─select→ selection → DocumentExport
//! ```
//!
//! A [`Shard`] of any format streams its [`Documents`]:
//!
//! ```
//! use tokensift_datasets::{Content, ReadOptions, ShardList};
//!
//! let file = tempfile::NamedTempFile::new()?;
//! std::fs::write(&file, "{\"text\": \"one\"}\n{\"text\": broken\n{\"text\": \"two\"}\n")?;
//! let shard = ShardList::find(&[file.path().into()])?.shards.remove(0);
//! let mut texts = Vec::new();
//! for document in shard.documents(&ReadOptions::default())? {
//!     match document.map(|document| document.content) {
//!         Ok(Content::Text { text, .. }) => texts.push(text),
//!         Err(error) if !error.is_skippable() => return Err(error.into()),
//!         _ => {}
//!     }
//! }
//! assert_eq!(texts, ["one", "two"]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! [`tokenize`] fills a store, [`Rows`] reads a store or a selection from it, and [`Sampler`]
//! shuffles those rows. [`artifact`] makes sure that a folder is either whole or plainly unfinished.

pub mod artifact;
mod cache;
mod columns;
mod corpus;
mod decoding;
mod dedup;
mod deprecated;
mod domains;
mod error;
mod export;
mod filter;
mod images;
mod join;
mod metrics;
mod read;
mod remote;
mod reservoir;
mod rows;
mod sampler;
mod samples;
mod scores;
mod seed;
mod select;
mod shape;
mod shard;
mod shard_list;
mod snapshot;
mod sort;
mod spelling;
mod store;
mod table;
mod tokenizer;
mod words;

pub use artifact::files::{read_json, write_json};
pub use cache::folder as in_cache;
pub use corpus::{Corpus, Removal};
pub use dedup::{Clusters, Deduplication, MinHash};
#[allow(deprecated)]
pub use deprecated::{Passages, Reading, StoreForecast, Watcher, forecast_store, tokenize_piece};
pub use domains::{Domains, Sources};
pub use error::{Error, InFile, Place, Result};
pub use export::{DocumentExport, TokenFormat, export};
pub use filter::{BlockedDomains, BlockedWords, Filter, Limits, Page, RULE_SETS, Rule, RuleSet};
pub use images::Images;
pub use join::Join;
pub use metrics::Metrics;
pub use read::{
    Chunk, Content, Document, Documents, Encoding, Fields, Format, ReadOptions, Split, Template,
    Text, field_text, read_text, refuse_pointer,
};
pub use remote::is_url;
pub use reservoir::draw_texts;
pub use rows::{Rows, share_of};
pub use sampler::Sampler;
pub use samples::{Features, SampleLayout, Samples};
pub use scores::{
    ResumableScores, ScoreWriter, each_exact_score, each_in_column, each_score, ranking_column,
};
pub use seed::generator;
pub use select::{
    Amount, CoverSettings, Coverage, DecontaminationNgrams, RowSet, Screening, SelectSettings,
    Unit, select,
};
pub use shard::Shard;
pub use shard_list::ShardList;
pub use snapshot::{HubFiles, TOKENIZER_FILES, from_hub};
pub use spelling::{as_flag, spell, verbatim};
pub use store::{
    Column, DocumentScorer, DocumentSettings, Origin, Packing, Progress, Row, Scored, Store,
    StoreEstimate, StoreSettings, Trace, Tracer, estimate_store, join_store, sample_texts,
    score_documents, tokenize, tokenize_task,
};
pub use table::{read_table, tables_of};
pub use tokenizer::{ByteLengths, Tokenizer, train_bpe};
