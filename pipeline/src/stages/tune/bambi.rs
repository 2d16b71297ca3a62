//! The stage `tune bambi`.

use std::time::Instant;

use tokensift_tuning::bambi::{
    BambiSettings, Federation, Files, Loss, Mechanism, NoiseKey, Problem, Server,
};

use super::noise::{KeyFile, released_key};
use super::parties;
use crate::engine::ProcessGroup;
use crate::stages::checkpoints::Checkpoints;
use crate::stages::job::TrainingJob;
use crate::stages::prelude::*;

/// BAMBI: a representation or a penalty for each party in vertical federated learning
#[derive(Clone, Debug, Args, Serialize)]
#[non_exhaustive]
pub struct TuneBambi {
    /// Each party's table, first the one with the labels; or a folder that split wrote
    #[arg(required = true, value_name = "PARTY")]
    pub parties: Vec<PathBuf>,
    /// The same for the test samples [default: a fifth of the samples]
    #[arg(long, value_name = "PARTY")]
    pub test: Vec<PathBuf>,
    /// The folder to write
    #[arg(long, value_name = "DIR")]
    pub out: PathBuf,
    /// What the upper level learns: each party's network, or its penalty in a linear model
    #[arg(long, default_value = "representation", value_parser = one_of([("representation", Problem::Representation), ("regularization", Problem::Regularization)]))]
    pub problem: Problem,
    /// The column by which samples are aligned
    #[arg(long, value_name = "NAME", default_value = "id")]
    pub id: String,
    /// The first party's column of labels
    #[arg(long, value_name = "NAME", default_value = "label")]
    pub label: String,
    /// The loss of both levels
    #[arg(long, default_value = "cross-entropy", value_parser = one_of([("cross-entropy", Loss::CrossEntropy), ("squared", Loss::Squared)]))]
    pub loss: Loss,
    /// Upper-level steps, K [default: 400, or 300 for regularization]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    pub steps: Option<u64>,
    /// Lower-level steps before each, N [default: 5]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    pub lower_steps: Option<u64>,
    /// Random directions per zeroth-order estimate, Q [default: 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    pub directions: Option<u16>,
    /// The smoothing radius of that estimate, mu [default: 0.001, or 0.1 for regularization]
    #[arg(long, value_name = "X", value_parser = positive)]
    pub smoothing: Option<f64>,
    /// The weight of the hypergradient's zeroth-order term [default: 1]
    #[arg(long, value_name = "X", value_parser = not_negative)]
    pub indirect_weight: Option<f64>,
    /// Samples in a batch, B [default: 256]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    pub batch_size: Option<u64>,
    /// The upper level's peak learning rate, alpha [default: 0.002, or 0.05 for regularization]
    #[arg(long, value_name = "X", value_parser = positive)]
    pub upper_lr: Option<f64>,
    /// The lower level's step size, beta [default: 1e-5, or 0.01 for regularization]
    #[arg(long, value_name = "X", value_parser = positive)]
    pub lower_lr: Option<f64>,
    /// The classifier's L2 penalty, or its initial value, gamma [default: 0.001]
    #[arg(long, value_name = "X", value_parser = positive)]
    pub penalty: Option<f64>,
    /// The units of each layer of a party's network [default: 128,128,128,64]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = clap::value_parser!(u16).range(1..))]
    pub hidden: Vec<u16>,
    /// The fraction of the training samples for the upper level [default: 0.5, or 0.25 for regularization]
    #[arg(long, value_name = "FRACTION", value_parser = fraction)]
    pub upper_share: Option<f64>,
    /// Do not standardize the columns
    #[arg(long)]
    pub raw_features: bool,
    /// When to save checkpoints.
    #[command(flatten)]
    #[serde(flatten)]
    pub checkpoints: Checkpoints,
    /// The label differential privacy budget, for the whole run
    #[arg(long, value_name = "X", value_parser = positive, help_heading = "Label privacy")]
    pub epsilon: Option<f64>,
    /// Every possible label, as public knowledge. Without it the classes and the metrics come from
    /// the true labels, and are not private
    #[arg(long, value_name = "LABEL", value_delimiter = ',', help_heading = "Label privacy")]
    pub classes: Vec<String>,
    /// How a label is randomized: by subset selection, or by Laplace noise in each class [default:
    /// subset with --classes, or else laplace]
    #[arg(long, value_parser = one_of([("subset", Mechanism::Subset), ("laplace", Mechanism::Laplace)]), help_heading = "Label privacy")]
    pub mechanism: Option<Mechanism>,
    /// The label holder's secret, from which the noise is derived; it is made if it is missing
    /// [default: bambi.key in the cache folder]
    #[arg(long, value_name = "FILE", help_heading = "Label privacy")]
    pub key_file: Option<PathBuf>,
    /// Release the noisy gradients as they are, as in the paper, instead of the gradients of the
    /// noisy labels' likelihood
    #[arg(long, help_heading = "Label privacy")]
    pub raw_noise: bool,
    /// For tests: draw the noise from this seed, which removes all privacy
    #[arg(long, value_name = "N", help_heading = "Label privacy")]
    pub noise_seed: Option<u64>,
}

impl TuneBambi {
    /// Tunes on the parties' tables, or on one folder that `split` wrote.
    pub fn new(parties: impl IntoIterator<Item: Into<PathBuf>>, out: impl Into<PathBuf>) -> Self {
        Self { parties: paths(parties), out: out.into(), ..defaults() }
    }

    fn settings(&self, engine: &Engine) -> BambiSettings {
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
        let hidden = self.hidden.iter().map(|&units| units.into());
        set(&mut settings.hidden, self.hidden.first().map(|_| hidden.collect()));
        set(&mut settings.upper_share, self.upper_share);
        (settings.id, settings.label, settings.loss) =
            (self.id.clone(), self.label.clone(), self.loss);
        (settings.raw_features, settings.epsilon, settings.raw_noise) =
            (self.raw_features, self.epsilon, self.raw_noise);
        settings.classes.clone_from(&self.classes);
        settings.classes.sort();
        set(&mut settings.mechanism, self.hides_metrics().then_some(Mechanism::Subset));
        set(&mut settings.mechanism, self.mechanism);
        settings.seed = engine.seed();
        settings
    }

    /// Whether the output is as private as the gradients.
    fn hides_metrics(&self) -> bool {
        self.epsilon.is_some() && !self.classes.is_empty()
    }

    /// The label holder's side of the run.
    fn lead(
        &self,
        parties: &mut Federation,
        files: &[Files],
        mut plan: Planner,
        engine: &Engine,
    ) -> Result<Outcome> {
        let settings = self.settings(engine);
        let has_secret = self.epsilon.is_some() && self.noise_seed.is_none();
        let key_file =
            has_secret.then(|| KeyFile::open(self.key_file.as_deref(), &self.out)).transpose()?;
        let mut context = json!(settings).to_string();
        for (number, own) in parties.fingerprints()?.into_iter().enumerate() {
            for ((path, hash), set) in own.into_iter().zip(["table", "test table"]) {
                context += &hash;
                // A plain hash would confirm a guess of the labels.
                let hiding = key_file.as_ref().filter(|_| number == 0 && self.hides_metrics());
                let hash = hiding.map(|file| file.secret.digest(&hash)).unwrap_or(hash);
                plan.input(&format!("{set} of party {number}"), &path, hash);
            }
        }
        plan.produce(&self.out, |output| {
            let key = || match &key_file {
                Some(file) => match released_key(output)?.filter(|_| !self.hides_metrics()) {
                    Some(key) => Ok(key),
                    None => file.key_of(output, &context),
                },
                None => Ok(NoiseKey::of_seed(self.noise_seed.unwrap_or_default())),
            };
            let mut server = Server::start(parties, files, settings.clone(), key)?;
            let job = TrainingJob::alone(engine, output);
            job.learn("tune", &mut server, settings.steps, &self.checkpoints)?;
            Ok(Summary::new(server.finish(&output.folder())?))
        })
    }
}

impl Stage for TuneBambi {
    fn check(&self) -> Result<(), Misuse> {
        let has_networks = self.problem == Problem::Representation;
        let message = "[`hidden`] is for [`problem`] representation";
        needs(!self.hidden.is_empty(), has_networks, message)?;
        let message = "[`raw_noise`] and [`noise_seed`] need [`epsilon`]";
        needs(self.raw_noise || self.noise_seed.is_some(), self.epsilon.is_some(), message)?;
        let message = "[`mechanism`] and [`key_file`] need [`epsilon`]";
        needs(
            self.mechanism.is_some() || self.key_file.is_some(),
            self.epsilon.is_some(),
            message,
        )?;
        let message = "[`noise_seed`] takes the place of [`key_file`]";
        needs(self.key_file.is_some(), self.noise_seed.is_none(), message)?;
        check_distinct("classes", &self.classes)?;
        needs(true, self.classes.len() != 1, "[`classes`] needs two or more, with commas between")?;
        let message = "[`upper_share`] must leave samples for the lower level";
        needs(true, self.upper_share != Some(1.0), message)
    }

    fn make(&self, engine: &Engine) -> Result<Outcome> {
        if !engine.device.is_cpu() {
            engine.note("note: tune bambi runs on the CPU");
        }
        let (files, settings) = (parties::find(&self.parties, &self.test)?, self.settings(engine));
        let alone = engine.alone();
        let mut plan = Planner::new(Kind::Tuning, &alone);
        plan.setting("method", "bambi").settings(&settings).setting("noise_seed", self.noise_seed);
        engine.group.agree_on(&plan)?;

        if self.epsilon.is_some() && !self.hides_metrics() {
            engine.note(
                "warning: the classes and the metrics come from the true labels, and the other parties can see them; pass [`classes`] to keep the labels private",
            );
        }
        let lead = |parties: &mut Federation| self.lead(parties, &files, plan, engine);
        let led = parties::gathered(&files, &settings, &engine.group, lead)?;
        match (self.epsilon, self.noise_seed) {
            (Some(_), Some(_)) => engine.note(
                "warning: with [`noise_seed`] anyone can take the noise off, so no label is private",
            ),
            (Some(epsilon), None) => engine.note(format!(
                "privacy: this result has spent epsilon = {epsilon} of each training label, over all of its steps; another run would spend its own"
            )),
            _ => {}
        }
        engine.group.lead(|| led.context("the leader has no result"))
    }

    /// Times a few real steps, with all parties in this process and nothing released.
    fn estimate(&self, estimator: &mut Estimator) -> Result<Cost> {
        let [training, test] = [&self.parties, &self.test].map(|paths| estimator.real_paths(paths));
        let files = parties::find(&training, &test)?;
        let settings = self.settings(estimator.engine);
        let scratch = estimator.scratch_for(&self.out)?;
        let started = Instant::now();
        let cost = parties::gathered(&files, &settings, &ProcessGroup::default(), |parties| {
            let key = || Ok(NoiseKey::of_seed(0));
            let mut server = Server::start(parties, &files, settings.clone(), key)?;
            let reading = started.elapsed().as_secs_f64();
            let seconds = Some(reading + time_steps(&mut server, settings.steps)?);
            let counts = server.finish(&scratch)?;
            let rows = settings.steps * (settings.lower_steps + 1) * settings.batch_size as u64;
            let flops = counts["flops"].as_f64().unwrap_or(0.0);
            Ok(Cost { rows: rows as f64, flops, seconds, ..Cost::of_folder(&scratch)? })
        })?;
        cost.context("the leader has no result")
    }
}
