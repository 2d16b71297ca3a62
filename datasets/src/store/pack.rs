//! Cuts documents into rows.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray, StructArray, UInt32Array, UInt64Array};
use arrow::error::ArrowError;
use serde::Serialize;

use crate::table::{list_of, record_batch};

/// How documents become rows. Either way a short last row is kept, so no token is lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Packing {
    /// A shard's documents lie end to end.
    Concat,
    /// Each document starts a new row.
    Document,
}

/// The stretch of a row that comes from one document.
struct Span {
    document_id: u64,
    /// How many of the document's tokens lie in earlier rows.
    offset: u32,
    length: u32,
}

/// The rows of one shard that have not been written yet, the last of which may be unfinished.
pub(super) struct Packer {
    seq_len: usize,
    packing: Packing,
    next_row_id: u64,
    tokens: Vec<u32>,
    spans: Vec<Span>,
    /// The numbers of tokens and of spans in each finished row.
    finished: Vec<(usize, usize)>,
    /// The same for the unfinished row.
    open: (usize, usize),
}

impl Packer {
    pub fn new(seq_len: usize, packing: Packing, next_row_id: u64) -> Self {
        Self {
            seq_len,
            packing,
            next_row_id,
            tokens: Vec::new(),
            spans: Vec::new(),
            finished: Vec::new(),
            open: (0, 0),
        }
    }

    pub fn push(&mut self, document_id: u64, tokens: &[u32]) {
        self.tokens.extend_from_slice(tokens);
        let mut offset = 0;
        while offset < tokens.len() {
            let length = (self.seq_len - self.open.0).min(tokens.len() - offset);
            self.spans.push(Span { document_id, offset: offset as u32, length: length as u32 });
            self.open = (self.open.0 + length, self.open.1 + 1);
            offset += length;
            if self.open.0 == self.seq_len {
                self.end_row();
            }
        }
        if self.packing == Packing::Document {
            self.end_row();
        }
    }

    pub fn end_row(&mut self) {
        if self.open.0 > 0 {
            self.finished.push(std::mem::take(&mut self.open));
        }
    }

    /// Removes the finished rows, if there are any.
    pub fn take(&mut self, source: &str) -> Result<Option<RecordBatch>, ArrowError> {
        if self.finished.is_empty() {
            return Ok(None);
        }
        let rows = std::mem::take(&mut self.finished);
        let tokens =
            UInt32Array::from_iter_values(self.tokens.drain(..self.tokens.len() - self.open.0));
        let spans: Vec<Span> = self.spans.drain(..self.spans.len() - self.open.1).collect();
        let spans = StructArray::from(record_batch([
            (
                "document_id",
                Arc::new(UInt64Array::from_iter_values(spans.iter().map(|span| span.document_id)))
                    as ArrayRef,
            ),
            (
                "offset",
                Arc::new(UInt32Array::from_iter_values(spans.iter().map(|span| span.offset))),
            ),
            (
                "length",
                Arc::new(UInt32Array::from_iter_values(spans.iter().map(|span| span.length))),
            ),
        ])?);
        let ids = self.next_row_id..self.next_row_id + rows.len() as u64;
        self.next_row_id = ids.end;
        record_batch([
            ("row_id", Arc::new(UInt64Array::from_iter_values(ids)) as ArrayRef),
            ("input_ids", list_of(tokens, rows.iter().map(|row| row.0))),
            ("source", Arc::new(StringArray::from_iter_values(rows.iter().map(|_| source)))),
            ("spans", list_of(spans, rows.iter().map(|row| row.1))),
        ])
        .map(Some)
    }
}
