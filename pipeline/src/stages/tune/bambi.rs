//! `tokensift tune bambi`

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use clap::Args;
use tokensift_datasets::InFile;
use tokensift_datasets::artifact::{Kind, Output, Plan, Summary};
use tokensift_tuning::bambi::{BambiSettings, Loss, NoiseKey, Problem, Server};

use super::parties;
use crate::cli::Misuse;
use crate::context::{Context, Outcome};
use crate::forecast::{Cost, Forecast};
use crate::stages::bench::Bench;
use crate::stages::checkpoints::Checkpoints;
use crate::stages::learn::drive;
use crate::stages::{Stage, set};
use crate::team::Team;
use crate::terminal::log;
use crate::values::{at_least, fraction, not_negative, one_of, positive};

const NOISE: &str = "noise";

#[derive(Debug, Args)]
pub(crate) struct TuneBambi {
    /// Each party's table, first the one with the labels; or a folder that split wrote
    #[arg(required = true, value_name = "PARTY")]
    parties: Vec<PathBuf>,
    /// The same for the test samples [default: a fifth of the samples]
    #[arg(long, value_name = "PARTY")]
    test: Vec<PathBuf>,
    /// The folder to write
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// What the upper level learns: each party's network, or its penalty in a linear model
    #[arg(long, default_value = "representation", value_parser = one_of([("representation", Problem::Representation), ("regularization", Problem::Regularization)]))]
    problem: Problem,
    /// The column by which samples are aligned
    #[arg(long, value_name = "NAME", default_value = "id")]
    id: String,
    /// The first party's column of labels
    #[arg(long, value_name = "NAME", default_value = "label")]
    label: String,
    /// The loss of both levels
    #[arg(long, default_value = "cross-entropy", value_parser = one_of([("cross-entropy", Loss::CrossEntropy), ("squared", Loss::Squared)]))]
    loss: Loss,
    /// Upper steps, K [default: 400, or 300 for regularization]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    steps: Option<u64>,
    /// Lower steps before each, N [default: 5]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    lower_steps: Option<u64>,
    /// Random directions in each, Q [default: 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    directions: Option<u16>,
    /// The length of the difference along them, mu [default: 0.001, or 0.1 for regularization]
    #[arg(long, value_name = "X", value_parser = positive)]
    smoothing: Option<f64>,
    /// What the zeroth-order term of the hypergradient counts for [default: 1]
    #[arg(long, value_name = "X", value_parser = not_negative)]
    indirect_weight: Option<f64>,
    /// Samples in a batch, B [default: 256]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    batch_size: Option<u64>,
    /// The upper level's peak learning rate, alpha [default: 0.002, or 0.05 for regularization]
    #[arg(long, value_name = "X", value_parser = positive)]
    upper_lr: Option<f64>,
    /// The lower level's step size, beta [default: 1e-5, or 0.01 for regularization]
    #[arg(long, value_name = "X", value_parser = positive)]
    lower_lr: Option<f64>,
    /// The weight of the classifier's squared norm, or where it starts, gamma [default: 0.001]
    #[arg(long, value_name = "X", value_parser = positive)]
    penalty: Option<f64>,
    /// The units of each layer of a party's network [default: 128,128,128,64]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = clap::value_parser!(u16).range(1..))]
    hidden: Vec<u16>,
    /// The share of the training samples for the upper level [default: 0.5, or 0.25 for regularization]
    #[arg(long, value_name = "FRACTION", value_parser = fraction)]
    upper_share: Option<f64>,
    /// Do not standardize the columns
    #[arg(long)]
    raw_features: bool,
    #[command(flatten)]
    checkpoints: Checkpoints,
    /// Keep each label this private from the other parties, over the whole run
    #[arg(long, value_name = "X", value_parser = positive, help_heading = "Label privacy")]
    epsilon: Option<f64>,
    /// Release the noisy gradients as they are, as in the paper, and not those of the noisy labels'
    /// likelihood
    #[arg(long, requires = "epsilon", help_heading = "Label privacy")]
    raw_noise: bool,
    /// For tests: draw the noise from this seed, which takes all privacy away
    #[arg(long, value_name = "N", requires = "epsilon", help_heading = "Label privacy")]
    noise_seed: Option<u64>,
}

impl TuneBambi {
    fn settings(&self, context: &Context) -> BambiSettings {
        let mut settings = BambiSettings::new(self.problem);
        set(&mut settings.steps, self.steps);
        set(&mut settings.lower_steps, self.lower_steps);
        set(&mut settings.directions, self.directions.map(usize::from));
        set(&mut settings.smoothing, self.smoothing);
        set(&mut settings.indirect_weight, self.indirect_weight);
        set(&mut settings.batch_size, self.batch_size.map(|size| size as usize));
        set(&mut settings.upper_lr, self.upper_lr);
        set(&mut settings.lower_lr, self.lower_lr);
        set(&mut settings.penalty, self.penalty);
        set(
            &mut settings.hidden,
            self.hidden.first().map(|_| self.hidden.iter().map(|&units| units.into()).collect()),
        );
        set(&mut settings.upper_share, self.upper_share);
        (settings.id, settings.label, settings.loss) =
            (self.id.clone(), self.label.clone(), self.loss);
        (settings.raw_features, settings.epsilon, settings.raw_noise) =
            (self.raw_features, self.epsilon, self.raw_noise);
        settings.seed = context.seed();
        settings
    }

    /// A new key is on disk before any gradient is released. A run that goes on after a kill must add
    /// the same noise, or it would spend the budget again.
    fn noise_key(&self, output: &Output) -> tokensift_lm::Result<NoiseKey> {
        if let Some(seed) = self.noise_seed {
            return Ok(NoiseKey::of_seed(seed));
        }
        let journal = output.journal();
        if let Some(key) = journal.load(NOISE)? {
            return Ok(key);
        }
        let key = NoiseKey::secret().in_file("the operating system's generator")?;
        journal.keep_private()?;
        journal.save(NOISE, &key, &[])?;
        Ok(key)
    }
}

impl Stage for TuneBambi {
    fn check(&self) -> Result<(), Misuse> {
        match self.problem {
            Problem::Regularization if !self.hidden.is_empty() => {
                Err(Misuse("--hidden is for --problem representation".into()))
            }
            _ if self.upper_share == Some(1.0) => {
                Err(Misuse("--upper-share must leave samples for the lower level".into()))
            }
            _ => Ok(()),
        }
    }

    fn run(&self, context: &Context) -> Result<Outcome> {
        if !context.device.is_cpu() {
            log("note: tune bambi runs on the CPU");
        }
        let (files, settings) = (parties::find(&self.parties, &self.test)?, self.settings(context));
        let mut plan = Plan::new(Kind::Tuning);
        plan.setting("method", "bambi").settings(&settings).setting("noise_seed", self.noise_seed);
        context.team.agree_on(&plan)?;

        let led = parties::gathered(&files, &settings, &context.team, |parties| {
            for (number, own) in parties.fingerprints()?.into_iter().enumerate() {
                for ((path, fingerprint), set) in own.into_iter().zip(["table", "test table"]) {
                    plan.input(&format!("{set} of party {number}"), &path, fingerprint);
                }
            }
            let alone = Context { team: Team::default(), ..context.clone() };
            alone.produce(&self.out, plan, |output| {
                let mut server =
                    Server::start(parties, &files, settings.clone(), || self.noise_key(output))?;
                drive(
                    "tune",
                    &mut server,
                    settings.steps,
                    &self.checkpoints,
                    &Bench::alone(output),
                )?;
                Ok(Summary::new(server.finish(&output.folder())?))
            })
        })?;
        match (self.epsilon, self.noise_seed) {
            (Some(_), Some(_)) => log(
                "warning: with --noise-seed anyone can take the noise off, so no label is private",
            ),
            (Some(epsilon), None) => log(format!(
                "privacy: this result has spent epsilon = {epsilon} of each label, over all of its steps; another run would spend its own"
            )),
            _ => {}
        }
        context.team.lead(|| led.context("the leader has no result"))
    }

    fn forecast(&self, _: &mut Forecast, _: &Context) -> Result<Cost> {
        Ok(Cost::UNKNOWN)
    }
}
