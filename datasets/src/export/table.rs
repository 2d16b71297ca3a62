//! Rows as Parquet.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, Float32Array, StringArray, UInt32Array, UInt64Array};

use super::Sink;
use crate::columns::{list_of, record_batch};
use crate::error::InFile;
use crate::scores::TOKEN_SCORES;
use crate::store::LOSS_MASK;
use crate::table::TableWriter;
use crate::{Result, Row, Store};

pub(super) struct Table<'a> {
    store: &'a Store,
    folder: PathBuf,
    writer: TableWriter,
}

impl<'a> Table<'a> {
    pub fn new(store: &'a Store, folder: &Path) -> Self {
        Self { store, folder: folder.into(), writer: TableWriter::new(folder, "part".into()) }
    }
}

/// The lists of all `rows` end to end, if they have them.
fn joined<T: Copy>(rows: &[Row], list: impl Fn(&Row) -> Option<&[T]>) -> Option<Vec<T>> {
    Some(rows.iter().map(list).collect::<Option<Vec<_>>>()?.concat())
}

impl Sink for Table<'_> {
    fn write(&mut self, rows: &[Row]) -> Result<()> {
        let lengths = || rows.iter().map(|row| row.tokens.len());
        let ids = UInt64Array::from_iter_values(rows.iter().map(|row| row.id));
        let sources = rows.iter().map(|row| self.store.source(row.id).unwrap_or_default());
        let columns = [
            Some(("row_id", Arc::new(ids) as ArrayRef)),
            joined(rows, |row| Some(&row.tokens))
                .map(|tokens| ("input_ids", list_of(UInt32Array::from(tokens), lengths()))),
            Some(("source", Arc::new(StringArray::from_iter_values(sources)))),
            joined(rows, |row| row.loss_mask.as_deref())
                .map(|mask| (LOSS_MASK, list_of(BooleanArray::from(mask), lengths()))),
            joined(rows, |row| row.token_scores.as_deref())
                .map(|scores| (TOKEN_SCORES, list_of(Float32Array::from(scores), lengths()))),
        ];
        self.writer.write(&record_batch(columns.into_iter().flatten()).in_file(&self.folder)?)
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        self.writer.close_part().map(drop)
    }
}
