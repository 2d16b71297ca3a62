//! `tokensift compare`: whether selecting helps, on the user's own data.

mod findings;
mod interval;
mod method;
mod runner;

use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Result, bail};
use clap::Args;
use serde_json::json;
use tokensift_datasets::artifact::{Artifact, Kind, Plan, Summary};
use tokensift_datasets::{Error, Rows, Store};
use tokensift_lm::Config;

pub(crate) use self::findings::Findings;
use self::findings::Measured;
use self::interval::mean;
use self::method::{Method, PICKERS, is_free};
use self::runner::{ROLES, Runner, Trial};
use crate::cli::Misuse;
use crate::context::Context;
use crate::recipe::check_local_run_folder;
use crate::report;
use crate::stages::PROXY_STEPS;
use crate::terminal::{Report, table};
use crate::values::{at_least, check_distinct, fraction, named};

#[derive(Debug, Args)]
pub(crate) struct Compare {
    /// The store to select from
    pool: PathBuf,
    /// The store that the methods aim at
    #[arg(long, value_name = "STORE")]
    target: PathBuf,
    /// A held-out store. The verdict is about the first; others show what was lost
    #[arg(long, value_name = "[NAME=]STORE", required = true, value_parser = test_set)]
    test: Vec<(String, PathBuf)>,
    /// The run folder
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Any of bliss, dsir, mates, perplexity, domains, blade and rho1; or rows and then tokens, as in
    /// bliss+blade
    #[arg(
        long,
        value_name = "A,B",
        value_delimiter = ',',
        default_value = "dsir,bliss,bliss+blade"
    )]
    methods: Vec<Method>,
    /// Your own scores of the pool, which --methods can then name
    #[arg(long, value_name = "NAME=SCORES", value_parser = named::<PathBuf>)]
    scores: Vec<(String, PathBuf)>,
    /// The model to train: a preset, a config.json, or a model folder or Hub name
    #[arg(long, default_value = "micro")]
    model: PathBuf,
    /// Its steps on the pool, from which all runs go on [default: --steps, but 0 for a trained model]
    #[arg(long, value_name = "N", value_parser = at_least(0))]
    warmup_steps: Option<u64>,
    /// The steps of each run
    #[arg(long, value_name = "N", default_value = "300", value_parser = at_least(1))]
    steps: u64,
    /// Rows per step
    #[arg(long, value_name = "N", default_value = "16", value_parser = at_least(1))]
    batch_size: u64,
    /// The share of the rows that each method keeps
    #[arg(long, value_name = "FRACTION", default_value = "0.2", value_parser = fraction)]
    top: f64,
    /// The runs of each method, with seeds from --seed on
    #[arg(long, value_name = "N", default_value = "3", value_parser = clap::value_parser!(u64).range(2..=1000))]
    seeds: u64,
    /// The proxy of bliss and domains; unless it is trained, it is warmed up for 300 steps
    #[arg(long, value_name = "MODEL", default_value = "nano")]
    proxy: PathBuf,
    /// Leave out the longer controls that make up for the cost of selecting
    #[arg(long)]
    equal_steps_only: bool,
    /// Give an option to the stages of one role, such as bliss.steps=600 or select.dedup=true. The
    /// roles are warmup, proxy, train, score, select, bliss, dsir, mates, domains, blade and rho1
    #[arg(long, value_name = "ROLE.KEY=VALUE")]
    set: Vec<Change>,
}

#[derive(Clone, Debug)]
struct Change {
    role: String,
    key: String,
    value: String,
}

impl FromStr for Change {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parts =
            text.split_once('=').and_then(|(name, value)| Some((name.split_once('.')?, value)));
        let ((role, key), value) = parts.ok_or("must be ROLE.KEY=VALUE")?;
        let key = key.replace('-', "_");
        if !ROLES.contains(&role) {
            return Err(format!("the roles are {}", ROLES.join(", ")));
        }
        // These would make the runs unequal, or the same.
        let fixed = ["steps", "batch_size", "model", "mask", "eval", "eval_every", "eval_rows"];
        let is_run = ["train", "blade", "rho1"].contains(&role);
        if ["command", "seed", "data"].contains(&key.as_str())
            || (is_run && fixed.contains(&key.as_str()))
        {
            return Err(format!("compare sets {key} itself"));
        }
        Ok(Self { role: role.into(), key, value: value.into() })
    }
}

/// Without a name, a test set is named after its folder.
fn test_set(text: &str) -> Result<(String, PathBuf), String> {
    if text.contains('=') && !Path::new(text).exists() {
        return named(text);
    }
    let folder = Path::new(text).file_name().unwrap_or("test".as_ref()).to_string_lossy();
    Ok((folder.replace(|sign: char| !sign.is_alphanumeric() && sign != '_', "-"), text.into()))
}

/// Whether `model` is an architecture without weights.
fn is_untrained(model: &Path) -> bool {
    model.is_file() || Config::preset_names().any(|name| model == Path::new(name))
}

impl Compare {
    fn warmup_steps(&self) -> u64 {
        self.warmup_steps.unwrap_or(if is_untrained(&self.model) { self.steps } else { 0 })
    }

    fn proxy_steps(&self) -> u64 {
        if is_untrained(&self.proxy) { PROXY_STEPS } else { 0 }
    }

    fn check_names(&self) -> Result<(), Misuse> {
        check_distinct("--test", self.test.iter().map(|test| &test.0))?;
        check_distinct("--methods", self.methods.iter().map(|method| &method.name))?;
        check_distinct("--scores", self.scores.iter().map(|scores| &scores.0))?;
        let pickers = || self.methods.iter().filter_map(|method| method.rows.as_deref());
        let given = || self.scores.iter().map(|scores| scores.0.as_str());
        if let Some(name) =
            given().find(|&name| !is_free(name) || pickers().all(|picker| picker != name))
        {
            return Err(Misuse(format!(
                "--scores {name}=... needs a name of its own, which --methods must list"
            )));
        }
        match pickers()
            .find(|picker| !PICKERS.contains(picker) && given().all(|name| name != *picker))
        {
            Some(name) => Err(Misuse(format!(
                "there is no method {name:?}\nhelp: the methods are {}, blade and rho1; random always runs",
                PICKERS.join(", ")
            ))),
            None => Ok(()),
        }
    }

    /// Finds what would otherwise fail, or mislead, only after hours.
    fn check_inputs(&self) -> Result<()> {
        let (pool, target) = (Rows::open(&self.pool)?, Rows::open(&self.target)?);
        pool.store().check_same_tokenizer(target.store())?;
        for (_, path) in &self.test {
            let test = Rows::open(path)?;
            pool.store().check_same_tokenizer(test.store())?;
            if [&pool, &target]
                .iter()
                .any(|seen| seen.artifact().identity() == test.artifact().identity())
            {
                bail!(
                    Error::new(path, "is also the pool or the target, so it cannot test them")
                        .help("hold out other documents as --test")
                );
            }
            if test.range(0..100)?.iter().filter(|row| row.tokens.len() > 1).count() < 2 {
                bail!(Error::new(path, "has too few rows for a confidence interval"));
            }
        }
        for (_, path) in &self.scores {
            let store = Store::behind(&Artifact::open_as(path, &[Kind::Scores])?)?;
            if store.artifact().identity() != pool.store().artifact().identity() {
                bail!(Error::new(
                    path,
                    format!("are not scores of the pool {}", self.pool.display())
                ));
            }
        }
        Ok(())
    }

    /// Goes through the stages of one seed without running them.
    fn check_stages(&self, seed: u64) -> Result<()> {
        let mut runner = Runner::new(self, None, seed);
        self.trials(&mut runner, &[seed])?;
        match self.set.iter().find(|change| !runner.roles.contains(&change.role)) {
            Some(Change { role, key, .. }) => bail!(Misuse(format!(
                "--set {role}.{key}: these --methods have no stage in that role"
            ))),
            None => Ok(()),
        }
    }

    /// The control's trials and each method's, by seed.
    fn trials(&self, runner: &mut Runner, seeds: &[u64]) -> Result<(Vec<Trial>, Vec<Measured>)> {
        let start = |method: &Method| Measured {
            name: method.name.clone(),
            trials: Vec::new(),
            matched: None,
        };
        let (mut control, mut measured): (_, Vec<_>) =
            (Vec::new(), self.methods.iter().map(start).collect());
        for &seed in seeds {
            control.push(runner.control(self.steps, seed)?);
            for (method, measured) in self.methods.iter().zip(&mut measured) {
                measured.trials.push(runner.method(method, seed)?);
            }
        }
        Ok((control, measured))
    }

    pub fn run(&self, context: &Context) -> Result<Report> {
        self.check_names()?;
        self.check_inputs()?;
        let seeds: Vec<u64> = (0..self.seeds).map(|run| context.seed().wrapping_add(run)).collect();
        self.check_stages(seeds[0])?;
        check_local_run_folder(&self.out)?;

        let mut runner = Runner::new(self, Some(context), seeds[0]);
        let (control, mut measured) = self.trials(&mut runner, &seeds)?;
        let cost = |trials: &[Trial]| mean(trials.iter().map(|trial| trial.flops));
        for method in measured.iter_mut().filter(|_| !self.equal_steps_only) {
            let steps =
                ((self.steps as f64 * cost(&method.trials) / cost(&control)).round() as u64).max(1);
            let trials = seeds.iter().map(|&seed| runner.control(steps, seed));
            method.matched = Some((steps, trials.collect::<Result<_>>()?));
        }
        let tests: Vec<_> = self.test.iter().map(|test| &test.0).collect();
        let findings = Findings::new(self.steps, seeds, &tests, &control, &measured)?;

        let mut plan = Plan::new(Kind::Comparison);
        let names: Vec<_> = self.methods.iter().map(|method| &method.name).collect();
        plan.setting("methods", names).setting(
            "flops",
            measured.iter().map(|method| cost(&method.trials)).collect::<Vec<_>>(),
        );
        for (name, evaluation) in &runner.evaluations {
            plan.artifact(name, evaluation);
        }
        let replacing = Context { overwrite: true, ..context.clone() };
        let outcome = replacing
            .produce(&self.out.join("comparison"), plan, |_| Ok(Summary::new(json!(findings))))?;
        let page = report::write_into(&self.out)?;
        let (header, lines) = findings.table();
        let table = table(&header.iter().map(String::as_str).collect::<Vec<_>>(), lines);
        let text = format!(
            "{table}\n\n{}\n\n{}\nThe report is {}",
            findings.legend(),
            findings.conclusion,
            page.display()
        );
        Ok(Report { text, json: outcome.report().json })
    }
}
