//! Writes scores or a selection.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, Float32Array, UInt64Array};

use super::TOKEN_SCORES;
use crate::Result;
use crate::columns::{list_of, record_batch};
use crate::error::InFile;
use crate::store::LOSS_MASK;
use crate::table::TableWriter;

/// Numbers held before a write. A fixed count keeps the bytes independent of batch sizes.
const BUFFERED: usize = 1 << 16;

/// Writes `row_id` and `score`, and `token_scores` if rows come with them.
pub struct ScoreWriter {
    folder: PathBuf,
    pub(super) table: TableWriter,
    ids: Vec<u64>,
    scores: Vec<f32>,
    token_scores: Vec<f32>,
    masks: Vec<bool>,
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
            masks: Vec::new(),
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
        let held = self.ids.len() + self.token_scores.len() + self.masks.len();
        if held >= BUFFERED { self.flush() } else { Ok(()) }
    }

    /// Adds a row of a selection. Either every row has a mask or none.
    pub(crate) fn push_selected(
        &mut self,
        id: u64,
        score: f32,
        mask: Option<&[bool]>,
    ) -> Result<()> {
        self.masks.extend_from_slice(mask.unwrap_or_default());
        self.lengths.extend(mask.map(<[bool]>::len));
        self.push(id, score, None)
    }

    fn flush(&mut self) -> Result<()> {
        let mut columns = vec![
            ("row_id", Arc::new(UInt64Array::from(std::mem::take(&mut self.ids))) as ArrayRef),
            ("score", Arc::new(Float32Array::from(std::mem::take(&mut self.scores)))),
        ];
        if !self.masks.is_empty() {
            let values = BooleanArray::from(std::mem::take(&mut self.masks));
            columns.push((LOSS_MASK, list_of(values, self.lengths.drain(..))));
        } else if !self.lengths.is_empty() {
            let values = Float32Array::from(std::mem::take(&mut self.token_scores));
            columns.push((TOKEN_SCORES, list_of(values, self.lengths.drain(..))));
        }
        self.table.write(&record_batch(columns).in_file(&self.folder)?)
    }

    /// Completes the table.
    pub fn finish(mut self) -> Result<()> {
        if !self.ids.is_empty() {
            self.flush()?;
        }
        self.table.close_part().map(drop)
    }
}
