//! The stages. Each is one struct of settings, which flags and recipe keys fill through the same
//! parser, so the two cannot drift apart.

mod bench;
mod checkpoints;
mod dropout;
mod eval;
mod export;
mod fit;
mod generate;
mod inputs;
mod learn;
mod mask;
mod mixing;
mod reading;
mod rl;
mod score;
mod select;
mod split;
mod tokenize;
mod train;
mod tune;

use anyhow::Result;
use clap::Subcommand;

pub(crate) use self::fit::PROXY_STEPS;
pub(crate) use self::generate::{Generate, Sort};
pub(crate) use self::inputs::local_or_hub;
pub(crate) use self::mask::MaskedRow;
use crate::cli::Misuse;
use crate::context::{Context, Outcome};
use crate::forecast::{Cost, Forecast};
use crate::spread::Work;
use crate::values::Part;

/// Named inputs and settings in, one artifact out.
pub(crate) trait Stage {
    /// Finds settings that do not go together, without reading any file.
    fn check(&self) -> Result<(), Misuse> {
        Ok(())
    }

    fn run(&self, context: &Context) -> Result<Outcome>;

    /// Estimates what that would take, and notes in `forecast` what it would make.
    fn forecast(&self, forecast: &mut Forecast, context: &Context) -> Result<Cost>;

    /// Opens its inputs, if it can run on a cluster.
    #[cfg_attr(not(feature = "cluster"), expect(dead_code))]
    fn divide(&self, _context: &Context) -> Option<Result<Box<dyn Work + '_>>> {
        None
    }
}

#[derive(Debug, Subcommand)]
pub(crate) enum StageCommand {
    /// Turn shards of documents into a store of token rows
    Tokenize(tokenize::Tokenize),
    /// Pretrain a model, on all tokens or through a token mask
    Train(train::Train),
    /// Fit a scorer that favours rows which help on a target
    #[command(subcommand)]
    Fit(Box<fit::Fit>),
    /// Score every row with a scorer, a model's loss, excess loss, or your own scores
    Score(score::Score),
    /// Keep the rows, documents or tokens with the best scores
    Select(select::Select),
    /// Write rows for another trainer, or their documents
    Export(export::Export),
    /// Measure a model's loss, or its accuracy on tasks
    Eval(eval::Eval),
    /// Tune hyperparameters by a bilevel method
    #[command(subcommand)]
    Tune(Box<tune::Tune>),
    /// Learn a policy by a bilevel method of reinforcement learning
    #[command(subcommand)]
    Rl(Box<rl::Rl>),
    /// Divide the columns of a table among parties, for tune bambi
    Split(split::Split),
    /// Make up data to try things on
    Generate(Generate),
}

impl StageCommand {
    pub fn is_divisible(&self) -> bool {
        matches!(self, Self::Tokenize(_) | Self::Score(_) | Self::Select(_))
    }

    pub fn shard(&self) -> Option<Part> {
        match self {
            Self::Tokenize(stage) => stage.sharding.shard,
            Self::Score(stage) => stage.sharding.shard,
            _ => None,
        }
    }

    pub fn stage(&self) -> &dyn Stage {
        match self {
            Self::Tokenize(stage) => stage,
            Self::Train(stage) => stage,
            Self::Fit(fit) => fit.stage(),
            Self::Score(stage) => stage,
            Self::Select(stage) => stage,
            Self::Export(stage) => stage,
            Self::Eval(stage) => stage,
            Self::Tune(tune) => tune.stage(),
            Self::Rl(rl) => rl.stage(),
            Self::Split(stage) => stage,
            Self::Generate(stage) => stage,
        }
    }
}

/// Replaces a default by what the user gave, if anything.
fn set<T>(setting: &mut T, given: Option<T>) {
    if let Some(given) = given {
        *setting = given;
    }
}
