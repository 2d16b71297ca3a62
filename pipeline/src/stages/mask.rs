//! The token masks of `train`, from options to method.

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::{Args, ValueEnum};
use serde::{Deserialize, Serialize};
use tokensift_datasets::artifact::{Artifact, Kind, Plan};
use tokensift_datasets::{Error, Row, Rows};
use tokensift_lm::{Config, Model, TokenMask, TrainSettings};
use tokensift_scoring::{
    Blade, BladeSettings, Keep, RandomMask, ReferenceSettings, ReferenceTrainer, Rho1, Scope,
};

use super::inputs::{ModelInput, open_beside};
use super::set;
use crate::cli::Misuse;
use crate::forecast::{Cost, Forecast, weight_bytes};
use crate::terminal::log;
use crate::values::{at_least, fraction, not_negative, one_of, positive};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
enum Method {
    /// Every token
    None,
    /// A random share
    Random,
    /// The highest loss above a frozen reference
    Rho1,
    /// The highest loss above a reference that is re-synchronized with the model
    Blade,
    /// The tokens that select --unit token picked
    Stored,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Token masks")]
pub(super) struct MaskOptions {
    /// Which tokens to learn from
    #[arg(long, default_value = "none")]
    mask: Method,
    /// The share of tokens kept [default: 0.6]
    #[arg(long, value_name = "FRACTION", value_parser = fraction)]
    keep: Option<f64>,
    /// Among which tokens that share is taken [default: batch]
    #[arg(long, value_parser = one_of([("batch", Scope::Batch), ("row", Scope::Row)]))]
    keep_per: Option<Scope>,
    /// The store that a reference is trained on (rho1, blade)
    #[arg(long, value_name = "STORE")]
    target: Option<PathBuf>,
    /// A finished reference in place of --target, or its losses from score --per-token (rho1)
    #[arg(long, value_name = "MODEL|SCORES", conflicts_with = "target")]
    reference: Option<PathBuf>,
    /// Steps each time that the reference is trained, K [default: 2/5 of the steps it serves, at
    /// most two passes over the target]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    reference_steps: Option<u64>,
    /// The reference's peak learning rate [default: --lr]
    #[arg(long, value_name = "X", value_parser = positive)]
    reference_lr: Option<f64>,
    /// Steps between synchronizations, tau (blade) [default: half of --steps, at most 400]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    sync_every: Option<u64>,
    /// The weight of training tokens in the reference's loss, lambda (blade) [default: 0.2]
    #[arg(long, value_name = "X", value_parser = not_negative)]
    penalty: Option<f64>,
}

/// A row as a mask left it. A trained model keeps a few, for the report to show.
#[derive(Serialize, Deserialize)]
pub(crate) struct MaskedRow {
    pub row_id: u64,
    pub input_ids: Vec<u32>,
    pub loss_mask: Vec<bool>,
}

impl MaskedRow {
    pub const FILE: &str = "masked-rows.json";
    pub const KEPT: usize = 4;
}

impl From<Row> for MaskedRow {
    fn from(row: Row) -> Self {
        Self { row_id: row.id, input_ids: row.tokens, loss_mask: row.loss_mask.unwrap_or_default() }
    }
}

/// A mask whose inputs have been checked, but whose models are not loaded yet.
pub(super) enum PlannedMask {
    Ready(Option<Box<dyn TokenMask>>),
    Frozen(Keep, Box<ModelInput>),
}

impl PlannedMask {
    pub fn build(
        self,
        load: impl Fn(&ModelInput) -> Result<Model>,
    ) -> Result<Option<Box<dyn TokenMask>>> {
        Ok(match self {
            Self::Ready(mask) => mask,
            Self::Frozen(keep, reference) => {
                Some(Box::new(Rho1::with_reference(keep, load(&reference)?)))
            }
        })
    }
}

impl MaskOptions {
    /// An option that would have no effect is refused, since its user expects one.
    pub fn check(&self) -> Result<(), Misuse> {
        let (rho1, blade) = (self.mask == Method::Rho1, self.mask == Method::Blade);
        let (masked, target) =
            (rho1 || blade || self.mask == Method::Random, self.target.is_some());
        let rules = [
            (blade, target, "--mask blade needs --target"),
            (rho1, target || self.reference.is_some(), "--mask rho1 needs --target or --reference"),
            (
                self.keep.is_some() || self.keep_per.is_some(),
                masked,
                "--keep and --keep-per need a --mask: random, rho1 or blade",
            ),
            (target, rho1 || blade, "--target needs --mask rho1 or --mask blade"),
            (self.reference.is_some(), rho1, "--reference needs --mask rho1"),
            (
                self.reference_steps.is_some() || self.reference_lr.is_some(),
                target,
                "--reference-steps and --reference-lr need --target",
            ),
            (
                self.sync_every.is_some() || self.penalty.is_some(),
                blade,
                "--sync-every and --penalty need --mask blade",
            ),
        ];
        rules
            .iter()
            .find(|(applies, holds, _)| *applies && !holds)
            .map_or(Ok(()), |rule| Err(Misuse(rule.2.into())))
    }

    fn reference_settings(
        &self,
        training: &TrainSettings,
        period: u64,
        target_rows: u64,
    ) -> ReferenceSettings {
        let mut settings = ReferenceSettings::new(training, period, target_rows);
        set(&mut settings.reference_steps, self.reference_steps);
        set(&mut settings.reference_lr, self.reference_lr);
        settings
    }

    fn blade_settings(&self, training: &TrainSettings) -> BladeSettings {
        let mut settings = BladeSettings::new(training);
        set(&mut settings.sync_every, self.sync_every);
        set(&mut settings.penalty, self.penalty);
        settings
    }

    /// The FLOPs and the memory that the mask adds to `training` on rows of `length` tokens.
    pub fn forecast(
        &self,
        training: &TrainSettings,
        config: &Config,
        length: f64,
        forecast: &Forecast,
    ) -> Result<Cost> {
        let judging = |config: &Config| training.rows() * config.flops(length).forward;
        let reference = self.reference.as_ref().map(|path| forecast.model_in(path)).transpose()?;
        let target = self.target.as_ref().map(|path| forecast.table(path)).transpose()?;
        let (flops, memory) = match (reference.flatten(), target) {
            (Some(reference), _) => (judging(&reference), weight_bytes(&reference)),
            (None, Some(target)) => {
                let rows = |period| {
                    self.reference_settings(training, period, target.rows as u64).rows(training)
                };
                let (flops, copies) = if self.mask == Method::Blade {
                    let blade = self.blade_settings(training);
                    // The outgoing reference, and the next with its moments and a second gradient.
                    (
                        blade.flops(
                            training,
                            config,
                            length,
                            [rows(blade.sync_every), target.length],
                        ),
                        5.0,
                    )
                } else {
                    (
                        judging(config)
                            + rows(training.steps) * config.flops(target.length).training(),
                        1.0,
                    )
                };
                (flops, copies * weight_bytes(config) + target.sampling_bytes())
            }
            (None, None) => (0.0, 0.0),
        };
        Ok(Cost { flops, memory, ..Cost::default() })
    }

    /// `--reference`, if it names scores.
    fn stored_losses(&self) -> Result<Option<Artifact>> {
        let path = self.reference.as_deref().filter(|path| Artifact::exists(path));
        let found =
            path.map(|path| Artifact::open_as(path, &[Kind::Model, Kind::Scores])).transpose()?;
        let scores = found.filter(|found| found.manifest().kind == Kind::Scores);
        if let Some(scores) =
            scores.as_ref().filter(|scores| scores.input_entry("reference").is_some())
        {
            bail!(
                Error::new(
                    scores.path(),
                    "holds excess losses, but Rho-1 needs the reference's own"
                )
                .help("score with --model REFERENCE --per-token, and no --reference")
            );
        }
        Ok(scores)
    }

    /// Has `rows` come with the stored masks or losses that are called for.
    pub fn plan(
        &self,
        training: &TrainSettings,
        rows: &mut Rows,
        plan: &mut Plan,
    ) -> Result<PlannedMask> {
        plan.setting("mask", self.mask);
        match (self.mask, rows.with_selected_tokens()) {
            (Method::Stored, Some(masked)) => *rows = masked,
            (Method::Stored, None) => bail!(
                Error::new(rows.artifact().path(), "has no stored mask")
                    .help("make one with score --per-token, and then select --unit token")
            ),
            (_, Some(_)) => {
                log("note: this selection has picked tokens, which only --mask stored uses")
            }
            _ => {}
        }
        if matches!(self.mask, Method::None | Method::Stored) {
            return Ok(PlannedMask::Ready(None));
        }
        let keep = Keep {
            fraction: self.keep.unwrap_or(0.6),
            scope: self.keep_per.unwrap_or(Scope::Batch),
        };
        plan.setting("keep", keep.fraction).setting("keep_per", keep.scope);
        if let Some(losses) = self.stored_losses()? {
            plan.artifact("reference losses", &losses);
            *rows = rows.with_token_scores(&losses)?;
            return Ok(PlannedMask::Ready(Some(Box::new(Rho1::with_stored_losses(keep)))));
        }
        let store = rows.store();
        if let Some(reference) = &self.reference {
            return Ok(PlannedMask::Frozen(
                keep,
                ModelInput::trained("reference", reference, store, plan)?.into(),
            ));
        }
        let Some(target) = &self.target else {
            return Ok(PlannedMask::Ready(Some(Box::new(RandomMask::new(keep, training.seed)))));
        };
        let target = open_beside("target", target, store, plan)?;
        let mut trainer = |period| {
            let settings = self.reference_settings(training, period, target.count());
            plan.settings(&settings);
            ReferenceTrainer::new(settings, training, &target)
        };
        if self.mask == Method::Rho1 {
            return Ok(PlannedMask::Ready(Some(Box::new(Rho1::with_target(
                keep,
                trainer(training.steps),
            )))));
        }
        let settings = self.blade_settings(training);
        let trainer = trainer(settings.sync_every);
        plan.settings(&settings);
        Ok(PlannedMask::Ready(Some(Box::new(Blade::new(keep, settings, trainer)))))
    }
}
