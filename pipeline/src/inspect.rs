//! `tokensift inspect`

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use clap::Args;
use datafusion::prelude::{DataFrame, col, lit};
use serde_json::{Map, Value, json};
use tokensift_datasets::artifact::{Artifact, Kind};
use tokensift_datasets::{Error, Store, Tokenizer};

use crate::query::Engine;
use crate::terminal::{Report, figure, figures, one_line, table};

/// Inputs and sources that a summary lists.
const LISTED: usize = 20;

#[derive(Debug, Args)]
pub(crate) struct Inspect {
    /// An artifact
    path: PathBuf,
    /// Show the row with this row_id, as text with its source
    #[arg(long, value_name = "ID")]
    row: Vec<u64>,
    /// Show the N rows with the highest scores
    #[arg(long, value_name = "N")]
    best: Option<usize>,
    /// Show the N rows with the lowest scores
    #[arg(long, value_name = "N")]
    worst: Option<usize>,
}

impl Inspect {
    pub fn run(&self) -> Result<Report> {
        if self.row.is_empty() && self.best.is_none() && self.worst.is_none() {
            return summary(&Artifact::open(&self.path)?);
        }
        let viewer = RowViewer::open(&self.path)?;
        let mut rows = self.row.iter().map(|&id| viewer.row(id)).collect::<Result<Vec<_>>>()?;
        for (count, lowest) in [(self.best, false), (self.worst, true)] {
            rows.extend(
                count
                    .map(|count| viewer.extremes(count, lowest))
                    .transpose()?
                    .into_iter()
                    .flatten(),
            );
        }
        Ok(Report {
            text: rows.iter().map(describe).collect::<Vec<_>>().join("\n\n"),
            json: json!({"rows": rows}),
        })
    }
}

fn summary(artifact: &Artifact) -> Result<Report> {
    let manifest = artifact.manifest();
    let mut counts = manifest.summary.counts.clone();
    if manifest.kind == Kind::Store {
        let store = Store::open(artifact.path())?;
        counts.insert("vocabulary_size".into(), store.vocabulary_size().into());
        counts.insert(
            "sources".into(),
            store.sources().map(|(source, rows)| (source, json!(rows))).collect(),
        );
    }
    let bytes: u64 = manifest.files.iter().map(|file| file.bytes).sum();
    let mut text = format!(
        "{} {} ({} on disk)\n{}\nsettings: {}",
        manifest.kind,
        artifact.path().display(),
        indicatif::DecimalBytes(bytes),
        figures(&counts),
        manifest
            .settings
            .iter()
            .map(|(name, value)| format!("{name} {value}"))
            .collect::<Vec<_>>()
            .join(", "),
    );
    let inputs = manifest
        .inputs
        .iter()
        .map(|input| vec![input.role.clone(), input.path.display().to_string()]);
    text += &listing(&["input", "path"], inputs.collect());
    let sources = counts.get("sources").and_then(Value::as_object).into_iter().flatten();
    text += &listing(
        &["source", "rows"],
        sources.map(|(source, rows)| vec![source.clone(), figure(rows)]).collect(),
    );

    let mut json = Map::from_iter([
        ("kind".into(), json!(manifest.kind)),
        ("format_version".into(), manifest.format_version.into()),
    ]);
    json.extend(counts);
    json.extend([
        ("bytes".into(), bytes.into()),
        ("settings".into(), json!(manifest.settings)),
        ("inputs".into(), json!(manifest.inputs)),
    ]);
    Ok(Report { text, json: json.into() })
}

fn listing(header: &[&str], rows: Vec<Vec<String>>) -> String {
    match rows.len() {
        0 => String::new(),
        1..=LISTED => format!("\n\n{}", table(header, rows)),
        count => format!(
            "\n\n{}\n({} more; see --json)",
            table(header, rows.into_iter().take(LISTED)),
            count - LISTED
        ),
    }
}

fn describe(row: &Value) -> String {
    let score =
        row.get("score").map_or(String::new(), |score| format!(", score {}", figure(score)));
    let mut text = format!("row {}{score}", row["row_id"]);
    for document in row["documents"].as_array().into_iter().flatten() {
        text += &format!(
            "\n  {} tokens of {}, record {}: {}",
            document["length"],
            one_line(&figure(&row["source"]), 200),
            document["record"],
            one_line(&document["fields"].to_string(), 200),
        );
    }
    // Every line is marked, so that corpus text cannot pass for the program's own.
    figure(&row["text"])
        .split('\n')
        .fold(text, |text, line| format!("{text}\n  | {}", line.replace('\t', "    ")))
}

/// Looks up rows of a store, with their scores if they were reached through scores or a selection.
pub(crate) struct RowViewer {
    path: PathBuf,
    store: Store,
    tokenizer: Tokenizer,
    scores: Option<(Engine, DataFrame)>,
}

impl RowViewer {
    pub fn open(path: &Path) -> Result<Self> {
        let artifact = Artifact::open_as(path, &[Kind::Store, Kind::Scores, Kind::Selection])?;
        let (store, scores) = if artifact.manifest().kind == Kind::Store {
            (Store::open(path)?, None)
        } else {
            let engine = Engine::new()?;
            let scores = engine.table(&artifact.parts(""))?;
            (Store::behind(&artifact)?, Some((engine, scores)))
        };
        Ok(Self {
            path: path.into(),
            tokenizer: Tokenizer::open(&store.tokenizer_path())?,
            store,
            scores,
        })
    }

    fn row(&self, id: u64) -> Result<Value> {
        let mut row = json!(self.store.trace(id, &self.tokenizer)?);
        if let Some((engine, scores)) = &self.scores {
            let Some(Value::Object(found)) =
                engine.records(scores.clone().filter(col("row_id").eq(lit(id)))?)?.pop()
            else {
                bail!(Error::new(&self.path, format!("has no row with row_id {id}")));
            };
            found.into_iter().for_each(|(name, value)| row[name] = value);
        }
        Ok(row)
    }

    /// The rows with the highest scores, or the lowest, the most extreme first.
    pub fn extremes(&self, count: usize, lowest: bool) -> Result<Vec<Value>> {
        let Some((engine, scores)) = &self.scores else {
            bail!(Error::new(&self.path, "is a store, which has no scores to rank by"));
        };
        let order = vec![col("score").sort(lowest, false), col("row_id").sort(true, false)];
        let ids = engine.records(
            scores.clone().sort(order)?.limit(0, Some(count))?.select_columns(&["row_id"])?,
        )?;
        ids.iter().filter_map(|row| row["row_id"].as_u64()).map(|id| self.row(id)).collect()
    }
}
