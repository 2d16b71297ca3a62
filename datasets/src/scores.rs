//! Writes the tables of scores and of selections.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{ArrayRef, Float32Array, UInt64Array};

use crate::Result;
use crate::error::InFile;
use crate::table::{TableWriter, list_of, record_batch};

/// Numbers held before a write. A fixed count keeps the bytes independent of batch sizes.
const BUFFERED: usize = 1 << 16;

/// Writes `row_id` and `score`, and `token_scores` if rows come with them.
pub struct ScoreWriter {
    folder: PathBuf,
    table: TableWriter,
    ids: Vec<u64>,
    scores: Vec<f32>,
    token_scores: Vec<f32>,
    lengths: Vec<usize>,
}

impl ScoreWriter {
    /// Starts a table in `folder`.
    pub fn new(folder: &Path) -> Self {
        let table = TableWriter::new(folder, "part".into());
        Self {
            folder: folder.into(),
            table,
            ids: Vec::new(),
            scores: Vec::new(),
            token_scores: Vec::new(),
            lengths: Vec::new(),
        }
    }

    /// Adds a row. Ids must rise, and either every row has token scores or none.
    pub fn push(&mut self, id: u64, score: f32, token_scores: Option<&[f32]>) -> Result<()> {
        self.ids.push(id);
        self.scores.push(score + 0.0); // Turns −0 into 0, which sorting would tell apart.
        if let Some(token_scores) = token_scores {
            self.token_scores.extend_from_slice(token_scores);
            self.lengths.push(token_scores.len());
        }
        if self.ids.len() + self.token_scores.len() >= BUFFERED { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        let mut columns = vec![
            ("row_id", Arc::new(UInt64Array::from(std::mem::take(&mut self.ids))) as ArrayRef),
            ("score", Arc::new(Float32Array::from(std::mem::take(&mut self.scores)))),
        ];
        if !self.lengths.is_empty() {
            let values = Float32Array::from(std::mem::take(&mut self.token_scores));
            columns.push(("token_scores", list_of(values, self.lengths.drain(..))));
        }
        self.table.write(&record_batch(columns).in_file(&self.folder)?)
    }

    /// Completes the table.
    pub fn finish(mut self) -> Result<()> {
        if !self.ids.is_empty() {
            self.flush()?;
        }
        self.table.finish().map(drop)
    }
}
