//! `tokensift export`

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, ValueEnum};
use serde::Serialize;
use tokensift_datasets::artifact::{Kind, Plan};
use tokensift_datasets::export_parquet;

use super::Stage;
use super::inputs::Data;
use crate::context::{Context, Outcome};
use crate::progress::Progress;

#[derive(Clone, Copy, Debug, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
enum Format {
    /// A folder of parts with row_id, input_ids and source
    Parquet,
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
}

impl Stage for Export {
    fn run(&self, context: &Context) -> Result<Outcome> {
        let mut plan = Plan::new(Kind::Export);
        let rows = self.data.open(&mut plan)?;
        plan.setting("format", self.format);
        context.produce(&self.out, plan, |output| {
            let progress = Progress::new("export", 0, rows.count());
            Ok(export_parquet(&rows, &output.folder(), &|rows| progress.advance(rows, 0, None))?)
        })
    }
}
