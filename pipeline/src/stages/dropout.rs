//! `train --dropout`

use std::path::PathBuf;

use anyhow::Result;
use tokensift_datasets::artifact::{Artifact, Kind, Plan};
use tokensift_datasets::{InFile, Metrics};
use tokensift_lm::DropoutSchedule;

use super::tune::SCHEDULE;

#[derive(Clone, Debug)]
pub(super) enum Dropout {
    Rate(f64, DropoutSchedule),
    Tuned(PathBuf),
}

pub(super) fn dropout(text: &str) -> Result<Dropout, &'static str> {
    let Ok(rate) = text.parse() else { return Ok(Dropout::Tuned(text.into())) };
    let schedule = DropoutSchedule::constant([rate; 4])
        .ok_or("must be a rate from 0 to below 1, or a folder")?;
    Ok(Dropout::Rate(rate, schedule))
}

impl Dropout {
    pub fn open(&self, plan: &mut Plan) -> Result<DropoutSchedule> {
        match self {
            Self::Rate(rate, schedule) => {
                plan.setting("dropout", rate);
                Ok(schedule.clone())
            }
            Self::Tuned(path) => {
                let artifact = Artifact::open_as(path, &[Kind::Tuning])?;
                plan.artifact("dropout schedule", &artifact);
                let steps = Some(artifact.path().join(SCHEDULE)).filter(|file| file.exists());
                let steps = steps.map(|file| Metrics::read_as(&file)).transpose()?;
                let schedule = steps.as_ref().and_then(DropoutSchedule::of);
                Ok(schedule.ok_or("has no schedule of a transformer's dropouts").in_file(path)?)
            }
        }
    }
}
