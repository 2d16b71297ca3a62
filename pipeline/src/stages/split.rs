//! `tokensift split`

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde_json::json;
use tokensift_datasets::artifact::{Kind, Plan, Summary};
use tokensift_datasets::{Features, SampleLayout, Samples};

use super::Stage;
use super::inputs::open_files;
use crate::context::{Context, Outcome};
use crate::forecast::{Cost, Forecast};

const BUCKETS: u32 = 4096;

#[derive(Debug, Args)]
pub(crate) struct Split {
    /// A table of numbers, in Parquet, Arrow, CSV or JSON; or images, in IDX or CIFAR-10 files
    #[arg(required = true, value_name = "TABLE")]
    inputs: Vec<PathBuf>,
    /// Each gets a stretch of the columns, and the first the labels too
    #[arg(long, value_name = "N", default_value = "4", value_parser = clap::value_parser!(u32).range(1..=1024))]
    parties: u32,
    /// The folder to write, with party-0.parquet and on
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// The column that names each sample [default: id, or else their numbers]
    #[arg(long, value_name = "NAME")]
    id: Option<String>,
    /// The column of labels
    #[arg(long, value_name = "NAME", default_value = "label")]
    label: String,
    /// Take as features the hashed words of this column, and no other
    #[arg(long, value_name = "NAME")]
    text_field: Option<String>,
    /// The features that those words are hashed to [default: 4096]
    #[arg(long, value_name = "N", requires = "text_field", value_parser = clap::value_parser!(u32).range(1..=1 << 16))]
    buckets: Option<u32>,
}

impl Stage for Split {
    fn run(&self, context: &Context) -> Result<Outcome> {
        let mut layout = SampleLayout::new(self.id.as_deref().unwrap_or("id"), &self.label);
        layout.may_number = self.id.is_none();
        let mut plan = Plan::new(Kind::Parties);
        plan.setting("parties", self.parties).setting("id", &self.id).setting("label", &self.label);
        if let Some(column) = &self.text_field {
            let buckets = self.buckets.unwrap_or(BUCKETS);
            plan.setting("text_field", column).setting("buckets", buckets);
            layout.features = Features::Words(column.clone(), buckets as usize);
        }
        let files = open_files("table", &self.inputs, &mut plan)?;
        context.produce(&self.out, plan, |output| {
            let samples = Samples::read(&files, &layout)?;
            samples.split(&layout, self.parties, &output.folder())?;
            Ok(Summary::new(json!({"parties": self.parties, "samples": samples.ids.len(), "features": samples.columns.len()})))
        })
    }

    fn forecast(&self, _: &mut Forecast, _: &Context) -> Result<Cost> {
        Ok(Cost::UNKNOWN)
    }
}
