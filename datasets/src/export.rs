//! Hands rows to other trainers.

use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray, UInt32Array, UInt64Array};
use serde_json::json;

use crate::artifact::Summary;
use crate::error::InFile;
use crate::store::TOKENIZER;
use crate::table::{TableWriter, list_of, record_batch};
use crate::{Result, Rows};

/// Writes `row_id`, `input_ids` and `source` as Parquet parts in `folder`, beside the tokenizer.
///
/// `progress` is told how many more rows have been written.
pub fn export_parquet(rows: &Rows, folder: &Path, progress: &dyn Fn(u64)) -> Result<Summary> {
    let (store, tokenizer) = (rows.store(), folder.join(TOKENIZER));
    std::fs::copy(store.tokenizer_path(), &tokenizer).in_file(&tokenizer)?;
    let mut table = TableWriter::new(folder, "part".into());
    let mut token_count = 0;
    for rows in rows.scan() {
        let rows = rows?;
        let tokens =
            UInt32Array::from_iter_values(rows.iter().flat_map(|row| row.tokens.iter().copied()));
        token_count += tokens.len();
        let sources = rows.iter().map(|row| store.source(row.id).unwrap_or_default());
        let batch = record_batch([
            (
                "row_id",
                Arc::new(UInt64Array::from_iter_values(rows.iter().map(|row| row.id))) as ArrayRef,
            ),
            ("input_ids", list_of(tokens, rows.iter().map(|row| row.tokens.len()))),
            ("source", Arc::new(StringArray::from_iter_values(sources))),
        ]);
        table.write(&batch.in_file(folder)?)?;
        progress(rows.len() as u64);
    }
    table.finish()?;
    let mut summary = Summary::new(json!({"rows": rows.count(), "tokens": token_count}));
    summary.layout = json!({"eos_token": store.end_of_text().0});
    Ok(summary)
}
