//! `tokensift fit`, and what its methods share.

mod bilevel;
mod bliss;
mod domains;
mod dsir;
mod mates;
mod proxy;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Subcommand};
use tokensift_datasets::Rows;
use tokensift_datasets::artifact::Plan;

pub(crate) use self::proxy::PROXY_STEPS;
use super::Stage;
use super::inputs::{Data, open_beside};
use crate::forecast::{Forecast, Table};

#[derive(Debug, Subcommand)]
pub(crate) enum Fit {
    /// Bilevel influence scoring with a small proxy model
    Bliss(bliss::FitBliss),
    /// Importance weights from hashed word n-grams, with no model
    Dsir(dsir::FitDsir),
    /// A score model that predicts what one step on a row does to the target loss
    Mates(mates::FitMates),
    /// A weight for each domain, by BLISS's bilevel step, for train and export to sample by
    Domains(domains::FitDomains),
}

impl Fit {
    pub fn stage(&self) -> &dyn Stage {
        match self {
            Self::Bliss(stage) => stage,
            Self::Dsir(stage) => stage,
            Self::Mates(stage) => stage,
            Self::Domains(stage) => stage,
        }
    }
}

#[derive(Debug, Args)]
struct Fitting {
    #[command(flatten)]
    data: Data,
    /// The store whose loss the selection should lower
    #[arg(long, value_name = "STORE")]
    target: PathBuf,
    /// The folder to write
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
}

impl Fitting {
    /// The pool and the target.
    fn open(&self, method: &str, plan: &mut Plan) -> Result<(Rows, Rows)> {
        let pool = self.data.open(plan)?;
        let target = open_beside("target", &self.target, pool.store(), plan)?;
        plan.setting("method", method);
        Ok((pool, target))
    }

    /// Their sizes.
    fn foreseen(&self, forecast: &Forecast) -> Result<(Table, Table)> {
        Ok((self.data.foreseen(forecast)?, forecast.table(&self.target)?))
    }
}
