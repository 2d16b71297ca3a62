//! `tokensift tune stn`

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use clap::Args;
use serde_json::json;
use tokensift_datasets::InFile;
use tokensift_datasets::artifact::{Kind, Plan, Summary};
use tokensift_kernels::Precision;
use tokensift_lm::Learner;
use tokensift_tuning::stn::{Hyperparameter, Search, Size, StnSettings, Tuner};

use super::SCHEDULE;
use super::networks::NetworkOptions;
use crate::cli::Misuse;
use crate::context::{Context, Outcome};
use crate::forecast::{Cost, Forecast, Pass, Trial, weight_bytes};
use crate::stages::bench::Bench;
use crate::stages::checkpoints::Checkpoints;
use crate::stages::learn::{drive, final_mean};
use crate::stages::{Stage, set};
use crate::values::{at_least, check_distinct, named, not_negative, one_of, positive};

/// The default number of passes over the training set.
const EPOCHS: u64 = 20;

#[derive(Debug, Args)]
pub(crate) struct TuneStn {
    #[command(flatten)]
    network: NetworkOptions,
    /// The folder to write
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// One run of a Self-Tuning Network, several of the plain one as a baseline, or one at the starts
    #[arg(long, default_value = "stn", value_parser = one_of([("stn", Search::Stn), ("grid", Search::Grid), ("random", Search::Random), ("none", Search::None)]))]
    search: Search,
    /// Training steps in a run [default: 20 epochs]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    steps: Option<u64>,
    /// The runs of a baseline [default: as many as cost the FLOPs of stn, rounded up]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=100_000))]
    trials: Option<u64>,
    /// Tune only these hyperparameters, and keep the others at their start [default: all]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    only: Vec<String>,
    /// A hyperparameter's first value, or with the name dropout that of every dropout [default: 0.05]
    #[arg(long, value_name = "NAME=VALUE", value_parser = named::<f64>)]
    start: Vec<(String, f64)>,
    /// The weights' peak learning rate [default: by the model and its width]
    #[arg(long, value_name = "X", value_parser = positive)]
    lr: Option<f64>,
    /// AdamW's decay of matrices [default: 0.1 for a transformer, or else 0]
    #[arg(long, value_name = "X", value_parser = not_negative)]
    weight_decay: Option<f64>,
    /// Steps between two looks at the whole validation set [default: a twentieth of --steps]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    eval_every: Option<u64>,
    #[command(flatten)]
    checkpoints: Checkpoints,
    #[command(flatten)]
    upper: UpperOptions,
}

#[derive(Debug, Default, PartialEq, Args)]
#[command(next_help_heading = "With --search stn")]
struct UpperOptions {
    /// Training steps in each turn [default: 2]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    train_steps: Option<u64>,
    /// Validation steps in each turn [default: 1]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    valid_steps: Option<u64>,
    /// Training steps before hyperparameters move [default: an epoch, at most a tenth of --steps]
    #[arg(long, value_name = "N", value_parser = at_least(0))]
    warmup_steps: Option<u64>,
    /// Their learning rate [default: 30 / --steps, from 0.003 to 0.1]
    #[arg(long, value_name = "X", value_parser = not_negative)]
    hyper_lr: Option<f64>,
    /// The first deviation of their perturbations, sigma [default: 1]
    #[arg(long, value_name = "X", value_parser = positive)]
    scale: Option<f64>,
    /// The learning rate of its logarithm, or 0 to keep it [default: 0.003]
    #[arg(long, value_name = "X", value_parser = not_negative)]
    scale_lr: Option<f64>,
    /// The weight of the perturbations' entropy, tau [default: 0.001]
    #[arg(long, value_name = "X", value_parser = not_negative)]
    entropy_weight: Option<f64>,
    /// Have layers respond to the perturbed hyperparameters themselves, as in the paper, and not to
    /// their distance from the current ones
    #[arg(long)]
    uncentred: bool,
}

impl TuneStn {
    fn settings(&self, size: &Size, context: &Context) -> StnSettings {
        let (mut settings, upper) =
            (StnSettings::new(size, self.steps.unwrap_or(EPOCHS * size.epoch_steps)), &self.upper);
        (settings.search, settings.trials, settings.uncentred) =
            (self.search, self.trials, upper.uncentred);
        set(&mut settings.lr, self.lr);
        set(&mut settings.weight_decay, self.weight_decay);
        set(&mut settings.eval_every, self.eval_every);
        set(&mut settings.train_steps, upper.train_steps);
        set(&mut settings.valid_steps, upper.valid_steps);
        set(&mut settings.warmup_steps, upper.warmup_steps);
        set(&mut settings.hyper_lr, upper.hyper_lr);
        set(&mut settings.scale, upper.scale);
        set(&mut settings.scale_lr, upper.scale_lr);
        set(&mut settings.entropy_weight, upper.entropy_weight);
        settings.seed = context.seed();
        settings
    }

    /// `space` after `--only` and `--start`.
    fn space(&self, mut space: Vec<Hyperparameter>) -> Result<Vec<Hyperparameter>> {
        let starts = self.start.iter().map(|start| &start.0).filter(|&name| name != "dropout");
        if let Some(unknown) =
            starts.chain(&self.only).find(|&name| space.iter().all(|one| one.name != name))
        {
            let names = space.iter().map(|one| one.name).collect::<Vec<_>>().join(", ");
            bail!(Misuse(format!(
                "there is no hyperparameter {unknown:?}\nhelp: this model has {names}"
            )));
        }
        let given =
            |name: &str| self.start.iter().find(|start| start.0 == name).map(|start| start.1);
        for one in &mut space {
            set(
                &mut one.start,
                given(one.name).or(given("dropout").filter(|_| one.name.ends_with("dropout"))),
            );
            if !one.allows(one.start) {
                let kind = if one.is_discrete { "a whole number" } else { "a number" };
                bail!(Misuse(format!(
                    "--start: {} must be {kind} from 0 to {}",
                    one.name, one.most
                )));
            }
            one.is_tuned = self.only.is_empty() || self.only.iter().any(|name| name == one.name);
        }
        Ok(space)
    }
}

/// Writes the files of the result, and returns its counts.
fn write(tuner: &Tuner, words: &[String], folder: &Path) -> Result<Summary> {
    let tuned = tuner.finish()?;
    tuner.metrics().write(folder)?;
    tuned.schedule.write_as(&folder.join(SCHEDULE))?;
    tuned.weights.save(&folder.join("weights.safetensors"))?;
    if !words.is_empty() {
        std::fs::write(folder.join("words.txt"), words.join("\n") + "\n").in_file(folder)?;
    }
    let mut summary = Summary::new(json!({
        "best_step": tuned.step,
        "loss": final_mean(tuner.metrics(), "loss"),
        "validation_loss": tuned.validation.loss,
        "validation_accuracy": tuned.validation.accuracy,
        "test_loss": tuned.test.map(|test| test.loss),
        "test_accuracy": tuned.test.and_then(|test| test.accuracy),
        "hyperparameters": tuned.values,
    }));
    summary.counts.retain(|_, count| !count.is_null());
    Ok(summary)
}

impl Stage for TuneStn {
    fn check(&self) -> Result<(), Misuse> {
        check_distinct("--start", self.start.iter().map(|start| &start.0))?;
        match self.search {
            Search::Stn | Search::None if self.trials.is_some() => {
                Err(Misuse("--trials needs --search grid or random".into()))
            }
            Search::Grid | Search::Random | Search::None
                if self.upper != UpperOptions::default() =>
            {
                Err(Misuse("the options of the upper level need --search stn".into()))
            }
            _ => self.network.check(),
        }
    }

    fn run(&self, context: &Context) -> Result<Outcome> {
        let mut plan = Plan::new(Kind::Tuning);
        let (network, words) = self.network.open(context, &mut plan)?;
        let (size, space) = (network.size(), self.space(network.space())?);
        let settings = self.settings(&size, context);
        plan.setting("method", "stn").settings(&settings).setting("space", &space);

        context.produce(&self.out, plan, |output| {
            let mut tuner = Tuner::new(network, space, settings.clone())?;
            let steps = tuner.steps();
            drive("tune", &mut tuner, steps, &self.checkpoints, &Bench::alone(output))?;
            let mut summary = write(&tuner, &words, &output.folder())?;
            let cost = json!({"runs": settings.runs(&size), "steps": settings.steps, "flops": settings.flops(&size)});
            summary.counts.extend(Summary::new(cost).counts);
            Ok(summary)
        })
    }

    fn forecast(&self, forecast: &mut Forecast, context: &Context) -> Result<Cost> {
        let Some((data, config, size)) = self.network.foreseen(forecast)? else {
            return Ok(Cost::UNKNOWN);
        };
        let (settings, weights, length) =
            (self.settings(&size, context), weight_bytes(&config), data.length);
        let rows = (settings.runs(&size) * settings.steps) as f64 * size.examples as f64;
        Ok(Cost {
            rows,
            tokens: rows * length,
            flops: settings.flops(&size),
            // Two halves of the weights, of a gradient and of two moments, and the best so far.
            memory: 10.0 * weights
                + 3.0 * size.examples as f64 * config.pass_bytes(length, length)[0]
                + data.sampling_bytes(),
            disk: weights,
            trial: Some(Trial {
                config,
                pass: Pass::Gradient,
                length,
                precision: Some(Precision::F32),
            }),
            ..Cost::default()
        })
    }
}
