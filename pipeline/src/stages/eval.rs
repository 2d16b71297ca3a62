//! `tokensift eval`

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde_json::json;
use tokensift_datasets::artifact::{Kind, Plan, Summary};
use tokensift_lm::evaluate;

use super::Stage;
use super::inputs::{ModelInput, open_data};
use crate::context::{Context, Outcome};
use crate::progress::Progress;

#[derive(Debug, Args)]
pub(crate) struct Eval {
    /// A model folder, or a name on the Hub
    model: PathBuf,
    /// The store or selection to measure the loss on
    #[arg(long)]
    data: PathBuf,
    /// Keep the result in this folder, so that asking again costs nothing
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

impl Stage for Eval {
    fn run(&self, context: &Context) -> Result<Outcome> {
        let mut plan = Plan::new(Kind::Evaluation);
        let rows = open_data(&self.data, &mut plan)?;
        let model = ModelInput::trained("model", &self.model, rows.store(), &mut plan)?;
        let measure = || -> Result<Summary> {
            let progress = Progress::new("eval", 0, rows.count());
            let result = evaluate(&model.load(context)?, &rows, &|rows, tokens| {
                progress.advance(rows as u64, tokens, None)
            })?;
            Ok(Summary::new(json!({"loss": result.loss, "tokens": result.tokens, "tasks": {}})))
        };
        match &self.out {
            Some(out) => context.produce(out, plan, |_| measure()),
            None => Ok(Outcome {
                kind: Kind::Evaluation,
                out: None,
                reused: false,
                counts: measure()?.counts,
            }),
        }
    }
}
