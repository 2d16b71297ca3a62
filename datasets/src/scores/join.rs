//! Scores that were made elsewhere: a field of the documents, or a table that is joined in.

use std::collections::HashMap;
use std::path::Path;

use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_128;

use crate::artifact::Summary;
use crate::{Error, Result, Rows, ScoreWriter, Shard, field_text};

/// Where a user's own scores are.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Join {
    /// The field or column that holds them.
    pub column: String,
    /// The files of the table that has that column. With none, it is a field of the documents.
    pub table: Vec<Shard>,
    /// The table's column that says whose score it is: `row_id`, `document_id`, or the name of a
    /// field that the documents have too.
    pub key: String,
    /// The score of whatever has none. Without it, that is an error.
    pub missing: Option<f64>,
}

/// A finite number, or `None` for no value.
fn number(name: &str, text: Option<&str>) -> Result<Option<f64>, String> {
    let Some(text) = text.map(str::trim).filter(|text| !text.is_empty()) else { return Ok(None) };
    match text.parse::<f64>() {
        Ok(number) if number.is_nan() => Ok(None),
        Ok(number) if (number as f32).is_finite() => Ok(Some(number)),
        _ => Err(format!("{name:?} is {:?}, not a number such as 0.25", format!("{text:.40}"))),
    }
}

fn text_of(value: Value) -> Option<String> {
    match value {
        Value::Null => None,
        Value::String(text) => Some(text),
        other => Some(other.to_string()),
    }
}

fn hash(key: &str) -> u128 {
    xxh3_128(key.trim().as_bytes())
}

impl Join {
    /// The documents' field `column`.
    pub fn new(column: &str) -> Self {
        Self { column: column.into(), table: Vec::new(), key: "row_id".into(), missing: None }
    }

    /// The table's scores, by the hash of their keys.
    fn read_table(&self) -> Result<HashMap<u128, f64>> {
        let mut scores = HashMap::new();
        for file in &self.table {
            file.each_record(&[&self.key, &self.column], |record| {
                let key =
                    text_of(record.get(&self.key)?).ok_or(format!("{:?} is null", self.key))?;
                let score = number(&self.column, text_of(record.get(&self.column)?).as_deref())?;
                match score.and_then(|score| scores.insert(hash(&key), score)) {
                    Some(earlier) if Some(earlier) != score => Err(format!(
                        "{} {key:.200} came before, with the other score {earlier}",
                        self.key
                    )),
                    _ => Ok(()),
                }
            })?;
        }
        Ok(scores)
    }

    /// Writes into `folder` a score for each of `rows`. Where documents have the scores, a row gets
    /// their mean, weighted by their tokens in it. `progress` is told of further rows.
    pub fn write(&self, rows: &Rows, folder: &Path, progress: &dyn Fn(u64)) -> Result<Summary> {
        let (store, table) = (rows.store(), self.read_table()?);
        let origin = self.table.first().map_or(store.artifact().path(), |file| &file.path);
        let mut filled = 0;
        let mut or_missing = |found: Option<f64>, owner: &dyn Fn() -> String| {
            filled += u64::from(found.is_none());
            found.or(self.missing).ok_or_else(|| {
                Error::new(origin, format!("has no {:?} for {}", self.column, owner()))
                    .help("check --column and --key, or give such rows a score with --missing")
            })
        };
        let lookup = |key: &str| table.get(&hash(key)).copied();
        let by_row = !self.table.is_empty() && self.key == "row_id";
        let (mut documents, mut latest) = (store.documents(), None);
        let mut document_score = |id: u64, or_missing: &mut OrMissing| {
            if let Some((_, score)) = latest.filter(|&(known, _)| known == id) {
                return Ok(score);
            }
            let found = documents.find(|found| !found.as_ref().is_ok_and(|found| found.id < id));
            let absent =
                || Err(Error::new(store.artifact().path(), format!("has no document {id}")));
            let document = found.unwrap_or_else(absent)?;
            let source = store.source(id).unwrap_or_default();
            let owner = || format!("record {} of {source}", document.record);
            let found = match self.key.as_str() {
                _ if self.table.is_empty() => {
                    number(&self.column, field_text(&document.fields, &self.column).as_deref())
                        .map_err(|cause| Error::new(origin, format!("in {}, {cause}", owner())))?
                }
                "document_id" => lookup(&id.to_string()),
                key => field_text(&document.fields, key).and_then(|key| lookup(&key)),
            };
            let score = or_missing(found, &owner)?;
            latest = Some((id, score));
            Ok::<_, Error>(score)
        };

        let (mut writer, mut total, mut tokens) = (ScoreWriter::new(folder), 0.0, 0);
        let mut positions = rows.positions().peekable();
        for (extent, position) in store.extents().zip(0..) {
            let extent = extent?;
            if positions.next_if_eq(&position).is_none() {
                continue;
            }
            let (id, length, mut score) = (extent.row_id, extent.tokens(), 0.0);
            if by_row {
                score = or_missing(lookup(&id.to_string()), &|| format!("row_id {id}"))?;
            }
            for (id, own) in extent.documents.zip(extent.lengths).filter(|_| !by_row) {
                score += document_score(id, &mut or_missing)? * (f64::from(own) / length as f64);
            }
            writer.push(id, score as f32, None)?;
            (total, tokens) = (total + score, tokens + length);
            progress(1);
        }
        writer.finish()?;
        let mean = total / rows.count() as f64;
        Ok(Summary::new(
            json!({"rows": rows.count(), "tokens": tokens, "mean_score": mean, "missing": filled}),
        ))
    }
}

/// Takes a score if one was found, and a way to name its owner.
type OrMissing<'a> = dyn FnMut(Option<f64>, &dyn Fn() -> String) -> Result<f64> + 'a;
