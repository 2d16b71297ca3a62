//! `tokensift export`

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, ValueEnum};
use serde::Serialize;
use tokensift_datasets::artifact::{Artifact, Kind, Plan};
use tokensift_datasets::{DocumentExport, TokenFormat, export};

use super::Stage;
use super::inputs::Data;
use super::mixing::Mixing;
use crate::cli::Misuse;
use crate::context::{Context, Outcome};
use crate::forecast::{Cost, Forecast};
use crate::progress::Progress;
use crate::terminal::log;
use crate::values::at_least;

/// About what English takes with a vocabulary of 50,000.
const TEXT_BYTES_PER_TOKEN: f64 = 4.5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
enum Format {
    /// Parts with row_id, input_ids, source, and any loss_mask and token_scores
    Parquet,
    /// The documents behind the rows, with their original text and fields
    Jsonl,
    /// train.bin and train.idx
    Megatron,
    /// train.bin
    Nanogpt,
    /// train_000000.bin and on
    Llmc,
}

#[derive(Debug, Args)]
pub(crate) struct Export {
    #[command(flatten)]
    data: Data,
    /// What to write
    #[arg(long, default_value = "parquet")]
    format: Format,
    /// The folder to write
    #[arg(long, value_name = "PATH")]
    out: PathBuf,
    /// Add these per-token scores, such as a reference's losses (parquet)
    #[arg(long)]
    scores: Option<PathBuf>,
    /// Where the store's inputs are now, if they have moved (jsonl)
    #[arg(long = "input", value_name = "INPUT")]
    inputs: Vec<PathBuf>,
    #[command(flatten)]
    mixing: Mixing,
    /// The rows to write in those shares; a domain with too few repeats them [default: as many as
    /// there are]
    #[arg(long, value_name = "N", requires = "weights", value_parser = at_least(1))]
    rows: Option<u64>,
}

impl Stage for Export {
    fn check(&self) -> Result<(), Misuse> {
        if self.scores.is_some() && self.format != Format::Parquet {
            return Err(Misuse("--scores needs --format parquet".into()));
        }
        if !self.inputs.is_empty() && self.format != Format::Jsonl {
            return Err(Misuse("--input needs --format jsonl".into()));
        }
        if self.mixing.weights.is_some() && self.format == Format::Jsonl {
            return Err(Misuse("--weights repeats rows, so it needs a format of tokens".into()));
        }
        Ok(())
    }

    fn run(&self, context: &Context) -> Result<Outcome> {
        let mut plan = Plan::new(Kind::Export);
        let mut rows =
            self.data.open_as(&[Kind::Store, Kind::Selection, Kind::Scores], &mut plan)?;
        rows = rows.with_selected_tokens().unwrap_or(rows);
        if let Some(path) = &self.scores {
            let scores = Artifact::open_as(path, &[Kind::Scores])?;
            plan.artifact("token scores", &scores);
            rows = rows.with_token_scores(&scores)?;
        }
        let count = self.rows.unwrap_or(rows.count());
        let rows = self.mixing.apply(rows, count, context.seed(), &mut plan)?;
        plan.setting("format", self.format);
        let format = match self.format {
            Format::Jsonl => None,
            Format::Parquet => Some(TokenFormat::Parquet),
            Format::Megatron => Some(TokenFormat::Megatron),
            Format::Nanogpt => Some(TokenFormat::Nanogpt),
            Format::Llmc => Some(TokenFormat::Llmc),
        };
        let outcome = context.produce(&self.out, plan, |output| {
            let Some(format) = format else {
                let documents = DocumentExport::plan(&rows, &self.inputs)?;
                let progress = Progress::new("export", 0, documents.count());
                return Ok(
                    documents.write(&output.folder(), &|count| progress.advance(count, 0, None))?
                );
            };
            let progress = Progress::new("export", 0, rows.count());
            Ok(export(&rows, format, &output.folder(), &|count| progress.advance(count, 0, None))?)
        })?;
        if let Some(count) =
            outcome.counts.get("documents_partly_selected").filter(|&count| count != 0)
        {
            log(format!(
                "note: {count} documents were selected only in part, and are written whole; see select --unit document"
            ));
        }
        if rows.has_masks() && self.format != Format::Parquet {
            let place = if format.is_some() {
                "is in side files, which your trainer must be told to read"
            } else {
                "is left out"
            };
            log(format!("note: this format has no loss mask, so the mask {place}"));
        }
        Ok(outcome)
    }

    fn forecast(&self, forecast: &mut Forecast, _: &Context) -> Result<Cost> {
        let mut data = self.data.foreseen(forecast)?;
        data.rows = self.rows.map_or(data.rows, |rows| rows as f64);
        let is_narrow = data.tokenizer.vocabulary_size() <= 1 << 16;
        let bytes_per_token = match self.format {
            Format::Parquet => data.bytes_per_token + self.scores.as_ref().map_or(0.0, |_| 4.0),
            Format::Jsonl => TEXT_BYTES_PER_TOKEN,
            _ if is_narrow => 2.0,
            _ => 4.0,
        };
        Ok(Cost { disk: data.tokens() * bytes_per_token, ..data.scanned() })
    }
}
