//! The option with which `train` and `export` sample by domain.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use tokensift_datasets::artifact::{Artifact, Kind, Plan};
use tokensift_datasets::{Domains, Rows};

use crate::terminal::log;

#[derive(Debug, Args)]
pub(super) struct Mixing {
    /// Take each domain's share of the rows from these weights, which fit domains wrote
    #[arg(long)]
    pub weights: Option<PathBuf>,
}

impl Mixing {
    /// `count` of `rows` in the shares of the weights, or without weights `rows` as they are.
    pub fn apply(&self, rows: Rows, count: u64, seed: u64, plan: &mut Plan) -> Result<Rows> {
        let Some(path) = &self.weights else { return Ok(rows) };
        let artifact = Artifact::open_as(path, &[Kind::Weights])?;
        plan.artifact("weights", &artifact).setting("mixed_rows", count).setting("seed", seed);
        let (domains, weights) = Domains::weighed_by(rows.store(), &artifact)?;
        for (name, _) in
            domains.names().iter().zip(domains.sizes(&rows)).filter(|(_, size)| *size == 0)
        {
            log(format!(
                "note: there are no rows of {name}, so the other domains share its weight"
            ));
        }
        Ok(domains.mix(&rows, &weights, count, seed)?)
    }
}
