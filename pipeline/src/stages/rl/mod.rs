//! `tokensift rl`

mod eval;
mod learn;
mod options;

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Subcommand;
use tokensift_datasets::Error;
use tokensift_rl::{Experiment, Family};

use self::learn::Learn;
use super::Stage;

#[derive(Debug, Subcommand)]
pub(crate) enum Rl {
    /// An actor that foresees its critic's response; or DDPG, TD3, or full Stackelberg learning
    Fsddpg(Learn<options::Fsddpg>),
    /// A reward, by shaping or from preferences, and its policy; or DRLHF, or SAC
    Sobirl(Learn<options::Sobirl>),
    /// A leader that steers a follower; or HPGD, or Naive-PGD
    Bchg(Learn<options::Bchg>),
    /// A policy that adapts to a new task at once; or MAML
    Bomrl(Learn<options::Bomrl>),
    /// Measure a saved policy again
    Eval(eval::Evaluate),
}

impl Rl {
    pub fn stage(&self) -> &dyn Stage {
        match self {
            Self::Fsddpg(stage) => stage,
            Self::Sobirl(stage) => stage,
            Self::Bchg(stage) => stage,
            Self::Bomrl(stage) => stage,
            Self::Eval(stage) => stage,
        }
    }
}

/// The name of the environment that the user gave, or [`Experiment::FILE`] for files.
fn name_of(env: &[PathBuf]) -> &str {
    let families = [Family::Fsddpg, Family::Sobirl, Family::Bchg, Family::Bomrl];
    let name = env.first().filter(|_| env.len() == 1).and_then(|only| only.to_str());
    name.filter(|name| families.iter().any(|family| family.takes(name))).unwrap_or(Experiment::FILE)
}

/// The files among `env`. A word that is neither a file nor a name is more likely a misspelled name.
fn files_of(family: Family, env: &[PathBuf]) -> Result<&[PathBuf]> {
    let is_word = |text: &str| !text.contains(['/', '.', '*', '?', '[']);
    match env {
        _ if name_of(env) != Experiment::FILE => Ok(&[]),
        [only] if !only.exists() && only.to_str().is_some_and(is_word) => {
            let help = format!("the environments are {}", family.environments().join(", "));
            bail!(Error::new(only, "is neither an environment nor a file").help(help))
        }
        _ => Ok(env),
    }
}
