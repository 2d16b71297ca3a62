//! The step-by-step record of a learner.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use arrow::json::reader::{ReaderBuilder, infer_json_schema_from_iterator};
use serde::Serialize;
use serde_json::{Value, json};

use crate::Result;
use crate::error::InFile;
use crate::table::write_table;

const CHECKPOINT: &str = "metrics.json";

/// One record per step. A record's fields become the columns of `metrics.parquet`.
#[derive(Debug, Default)]
pub struct Metrics(Vec<Value>);

impl Metrics {
    /// Adds the record of one step.
    pub fn push(&mut self, record: &impl Serialize) {
        self.0.push(json!(record));
    }

    /// The number of records.
    pub fn steps(&self) -> u64 {
        self.0.len() as u64
    }

    /// The numbers in one column.
    pub fn column<'a>(&'a self, name: &'a str) -> impl DoubleEndedIterator<Item = f64> + 'a {
        self.0.iter().filter_map(move |record| record[name].as_f64())
    }

    /// Writes `metrics.parquet` in `folder`, unless there are no records.
    pub fn write(&self, folder: &Path) -> Result<()> {
        let path = folder.join("metrics.parquet");
        let schema = infer_json_schema_from_iterator(self.0.iter().map(Ok)).in_file(&path)?;
        let mut decoder = ReaderBuilder::new(Arc::new(schema)).build_decoder().in_file(&path)?;
        decoder.serialize(&self.0).in_file(&path)?;
        decoder.flush().in_file(&path)?.map_or(Ok(()), |table| write_table(&path, &table))
    }

    /// Writes the records into the checkpoint `folder`.
    pub fn save(&self, folder: &Path) -> Result<()> {
        let path = folder.join(CHECKPOINT);
        fs::write(&path, serde_json::to_vec(&self.0).in_file(&path)?).in_file(&path)
    }

    /// Reads what [`Metrics::save`] wrote.
    pub fn restore(folder: &Path) -> Result<Self> {
        let path = folder.join(CHECKPOINT);
        serde_json::from_slice(&fs::read(&path).in_file(&path)?).map(Self).in_file(&path)
    }
}
