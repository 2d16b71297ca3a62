//! `tokensift generate`: made-up data, on which recipes can run anywhere.

mod corpus;
mod shapes;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, ValueEnum};
use tokensift_datasets::artifact::{Kind, Plan};

use super::Stage;
use crate::context::{Context, Outcome};
use crate::forecast::{Cost, Forecast};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Sort {
    /// The demo's corpus: pool/*.jsonl, target.jsonl, math-test.jsonl and other-test.jsonl
    Text,
    /// Noisy pictures of four shapes, as the IDX files train-* and test-*
    Images,
}

#[derive(Debug, Args)]
pub(crate) struct Generate {
    /// What to make up
    pub sort: Sort,
    /// The folder to write
    #[arg(long, value_name = "DIR")]
    pub out: PathBuf,
}

impl Stage for Generate {
    fn run(&self, context: &Context) -> Result<Outcome> {
        let (mut plan, seed) = (Plan::new(Kind::Corpus), context.seed());
        match self.sort {
            Sort::Text => plan.setting("version", corpus::VERSION),
            Sort::Images => plan.setting("images", shapes::VERSION),
        };
        plan.setting("seed", seed);
        context.produce(&self.out, plan, |output| match self.sort {
            Sort::Text => corpus::write(&output.folder(), seed),
            Sort::Images => shapes::write(&output.folder(), seed),
        })
    }

    fn forecast(&self, _: &mut Forecast, _: &Context) -> Result<Cost> {
        Ok(Cost::UNKNOWN)
    }
}
