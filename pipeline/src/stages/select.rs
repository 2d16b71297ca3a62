//! `tokensift select`

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use clap::Args;
use tokensift_datasets::artifact::{Artifact, Kind, Plan};
use tokensift_datasets::{SelectSettings, Store, Unit, select};

use super::Stage;
use crate::context::{Context, Outcome};
use crate::progress::Progress;
use crate::query::rows_meeting;
use crate::values::{fraction, one_of};

#[derive(Debug, Args)]
pub(crate) struct Select {
    /// The scores to rank
    scores: PathBuf,
    /// The share to keep; the count is rounded, and of equal scores the lower row_id wins
    #[arg(long, value_name = "FRACTION", value_parser = fraction)]
    top: f64,
    /// The selection to write
    #[arg(long, value_name = "SELECTION")]
    out: PathBuf,
    /// What to rank: documents need tokenize --pack document, and tokens need score --per-token
    #[arg(long, default_value = "row", value_parser = one_of([("row", Unit::Row), ("document", Unit::Document), ("token", Unit::Token)]))]
    unit: Unit,
    /// Rank only the rows that meet this condition on row_id, score, source or input_ids; or on
    /// their documents, such as field(fields, 'meta.source') = 'arxiv'
    #[arg(long = "where", value_name = "SQL")]
    condition: Option<String>,
    /// Keep the lowest scores, such as the lowest losses
    #[arg(long)]
    lowest: bool,
}

impl Stage for Select {
    fn run(&self, context: &Context) -> Result<Outcome> {
        let scores = Artifact::open_as(&self.scores, &[Kind::Scores, Kind::Selection])?;
        let store = Store::behind(&scores)?;
        let mut settings = SelectSettings::new(self.top);
        (settings.lowest, settings.unit) = (self.lowest, self.unit);
        let mut plan = Plan::new(Kind::Selection);
        plan.artifact("scores", &scores).artifact("store", store.artifact());
        plan.settings(&settings).setting("where", &self.condition);
        context.produce(&self.out, plan, |output| {
            let allowed = self.condition.as_ref().map(|condition| {
                rows_meeting(condition, &scores, &store)
                    .with_context(|| format!("--where {condition:?}"))
            });
            let allowed = allowed.transpose()?;
            let progress = Progress::new("select", 0, 3 * scores.count("rows").unwrap_or(0));
            let advance = |rows| progress.advance(rows, 0, None);
            Ok(select(&scores, &store, settings, allowed.as_ref(), &output.folder(), &advance)?)
        })
    }
}
