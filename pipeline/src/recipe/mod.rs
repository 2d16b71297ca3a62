//! `tokensift run`: a TOML file of stages, some of which may repeat in rounds.
//!
//! The whole recipe is turned into commands, and so checked, before the first one runs.

mod command;
mod expand;
mod file;
mod folder;

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use clap::Args;
use serde_json::{Map, json};
use tokensift_datasets::InFile;

pub(crate) use self::command::{Job, parse_job};
use self::file::Recipe;
pub(crate) use self::folder::check_local_run_folder;
use self::folder::check_run_folder;
use crate::context::{Context, Outcome};
use crate::forecast::dry_run;
use crate::terminal::{Report, log};

#[derive(Debug, Args)]
pub(crate) struct Run {
    /// A TOML file of stages
    #[arg(value_name = "RECIPE.toml")]
    recipe: PathBuf,
    /// The run folder, which gets one artifact per stage
    #[arg(long, value_name = "DIR", required_unless_present = "dry_run")]
    out: Option<PathBuf>,
    /// Change seed, rounds, a variable, or STAGE.KEY
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Run nothing, but estimate each stage's rows, FLOPs, memory, disk and time
    #[arg(long)]
    dry_run: bool,
    /// The FLOPs per second that all your devices reach together, such as 150T [default: measured
    /// on this machine]
    #[arg(long, value_name = "FLOPS", requires = "dry_run", value_parser = crate::values::rate)]
    rate: Option<f64>,
}

impl Run {
    pub fn run(&self, context: &Context) -> Result<Report> {
        let text = std::fs::read_to_string(&self.recipe).in_file(&self.recipe)?;
        let (origin, out) = (self.recipe.display().to_string(), self.out.as_deref());
        let out = out.unwrap_or(Path::new("the run"));
        if self.dry_run {
            return dry_run(&jobs(&origin, &text, &self.set, out)?.0, self.rate, context);
        }
        context.team.lead(|| check_run_folder(out, Some(&self.recipe)))?;
        let outcomes = run_recipe(&origin, &text, &self.set, out, context)?;
        let reused = outcomes.iter().filter(|(_, outcome)| outcome.reused).count();
        let (mut stages, mut lines) = (Map::new(), Vec::new());
        for (name, outcome) in &outcomes {
            let report = outcome.report();
            stages.insert(name.clone(), report.json);
            lines.push(report.text);
        }
        let ran = outcomes.len() - reused;
        lines.push(format!("{ran} stages ran, {reused} were already done"));
        Ok(Report {
            text: lines.join("\n"),
            json: json!({"ran": ran, "reused": reused, "stages": stages}),
        })
    }
}

/// Runs the recipe `text`, which errors call `origin`. Returns each stage's folder name and result.
pub(crate) fn run_recipe(
    origin: &str,
    text: &str,
    changes: &[String],
    out: &Path,
    context: &Context,
) -> Result<Vec<(String, Outcome)>> {
    let (jobs, seed) = jobs(origin, text, changes, out)?;
    let mut outcomes = Vec::new();
    for (job, number) in jobs.iter().zip(1..) {
        log(format!("[{number}/{}] {}", jobs.len(), job.name));
        outcomes.push((job.name.clone(), job.run(context, context.seed.or(seed))?));
    }
    Ok(outcomes)
}

/// The stages of the recipe `text`, and its seed.
fn jobs(
    origin: &str,
    text: &str,
    changes: &[String],
    out: &Path,
) -> Result<(Vec<Job>, Option<u64>)> {
    let mut recipe = Recipe::parse(text).context(origin.to_owned())?;
    for change in changes {
        recipe.set(change).with_context(|| format!("--set {change}"))?;
    }
    Ok((expand::jobs(&recipe, out).context(origin.to_owned())?, recipe.seed))
}
