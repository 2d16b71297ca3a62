//! The stage `tune stn`.

use std::time::Instant;

use tokensift_datasets::InFile;
use tokensift_lm::Learner;
use tokensift_tuning::stn::{Hyperparameter, Search, Size, StnSettings, Tuner};

use super::networks::NetworkOptions;
use crate::stages::checkpoints::Checkpoints;
use crate::stages::job::TrainingJob;
use crate::stages::learn::final_mean;
use crate::stages::prelude::*;

/// The hyperparameters of each step, in the artifact.
pub(crate) const SCHEDULE: &str = "schedule.parquet";
const EPOCHS: u64 = 20;

/// Dropout rates and augmentations, by a Self-Tuning Network, or by grid or random search
#[derive(Clone, Debug, Args, Serialize)]
#[non_exhaustive]
pub struct TuneStn {
    /// The network and its data.
    #[command(flatten)]
    #[serde(flatten)]
    pub network: NetworkOptions,
    /// The folder to write
    #[arg(long, value_name = "DIR")]
    pub out: PathBuf,
    /// A Self-Tuning Network, grid or random search as a baseline, or one plain run at the initial
    /// values
    #[arg(long, default_value = "stn", value_parser = one_of([("stn", Search::Stn), ("grid", Search::Grid), ("random", Search::Random), ("none", Search::None)]))]
    pub search: Search,
    /// Training steps in a run [default: 20 epochs]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    pub steps: Option<u64>,
    /// The trials of a grid or random search [default: as many as cost the FLOPs of stn, rounded up]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=100_000))]
    pub trials: Option<u64>,
    /// Tune only these hyperparameters, and keep the others at their initial values [default: all]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pub only: Vec<String>,
    /// A hyperparameter's initial value; the name dropout sets every dropout [default: 0.05]
    #[arg(long, value_name = "NAME=VALUE", value_parser = named::<f64>)]
    #[serde(serialize_with = "pairs")]
    pub start: Vec<(String, f64)>,
    /// The weights' peak learning rate [default: by the model and its width]
    #[arg(long, value_name = "X", value_parser = positive)]
    pub lr: Option<f64>,
    /// AdamW's weight decay [default: 0.1 for a transformer, or else 0]
    #[arg(long, value_name = "X", value_parser = not_negative)]
    pub weight_decay: Option<f64>,
    /// Evaluate on the whole validation set every N steps [default: a twentieth of --steps]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    pub eval_every: Option<u64>,
    /// End the schedule at the step with the lowest validation loss; train for that many steps
    #[arg(long)]
    pub cut_schedule: bool,
    /// When to save checkpoints.
    #[command(flatten)]
    #[serde(flatten)]
    pub checkpoints: Checkpoints,
    /// The hyperparameter updates.
    #[command(flatten)]
    #[serde(flatten)]
    pub upper: UpperOptions,
}

/// How a Self-Tuning Network updates its hyperparameters.
#[derive(Clone, Debug, Default, PartialEq, Args, Serialize)]
#[command(next_help_heading = "With --search stn")]
#[non_exhaustive]
pub struct UpperOptions {
    /// Weight steps in each alternation [default: 2]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    pub train_steps: Option<u64>,
    /// Hyperparameter steps, on validation batches, in each alternation [default: 1]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    pub valid_steps: Option<u64>,
    /// Training steps before hyperparameters move [default: an epoch, at most a tenth of --steps]
    #[arg(long, value_name = "N", value_parser = at_least(0))]
    pub warmup_steps: Option<u64>,
    /// The hyperparameters' learning rate [default: 30 / --steps, from 0.003 to 0.1]
    #[arg(long, value_name = "X", value_parser = not_negative)]
    pub hyper_lr: Option<f64>,
    /// The initial standard deviation of the hyperparameters' perturbations, sigma [default: 1]
    #[arg(long, value_name = "X", value_parser = positive)]
    pub scale: Option<f64>,
    /// The learning rate of log sigma; 0 keeps it fixed [default: 0.003]
    #[arg(long, value_name = "X", value_parser = not_negative)]
    pub scale_lr: Option<f64>,
    /// The weight of the perturbations' entropy, tau [default: 0.001]
    #[arg(long, value_name = "X", value_parser = not_negative)]
    pub entropy_weight: Option<f64>,
    /// Have layers respond to the perturbed hyperparameters themselves, as in the paper, and not to
    /// their distance from the current ones
    #[arg(long)]
    pub uncentred: bool,
    /// Have a transformer's embedding and output layer respond too, and not only its blocks
    #[arg(long)]
    pub all_layers: bool,
}

impl TuneStn {
    /// Tunes `model` on `data`. A language model needs `network.validation` too.
    pub fn new(
        data: impl IntoIterator<Item: Into<PathBuf>>,
        model: impl Into<PathBuf>,
        out: impl Into<PathBuf>,
    ) -> Self {
        let network = NetworkOptions { data: paths(data), model: model.into(), ..defaults() };
        Self { network, out: out.into(), ..defaults() }
    }

    /// The cost of an LSTM or a CNN, from a few real steps and one evaluation.
    fn time_trial(&self, engine: &Engine) -> Result<Cost> {
        let (network, _) = self.network.open(&mut Planner::new(Kind::Tuning, engine))?;
        let size = network.size();
        let space = self.space(network.space())?;
        let settings = self.settings(&size, engine);
        let cost = cost_of(&settings, &size);
        cost.check_fits()?;
        let started = Instant::now();
        network.validate(&network.initial(0)?)?;
        let evaluations = settings.runs(&size) * settings.steps.div_ceil(settings.eval_every) + 2;
        let evaluating = started.elapsed().as_secs_f64() * evaluations as f64;

        let mut brief = settings.clone();
        (brief.warmup_steps, brief.eval_every) = (0, u64::MAX);
        let mut tuner = Tuner::new(network, space, brief)?;
        let steps = tuner.steps();
        Ok(Cost { seconds: Some(time_steps(&mut tuner, steps)? + evaluating), ..cost })
    }

    fn settings(&self, size: &Size, engine: &Engine) -> StnSettings {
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
        settings.all_layers = upper.all_layers;
        settings.cut_schedule = self.cut_schedule;
        settings.seed = engine.seed();
        settings
    }

    /// `train` has no early stopping, so it must be told where a run of `steps` steps was `best`.
    fn advise(&self, best: u64, steps: u64, engine: &Engine) {
        if best == steps || !self.network.is_transformer() {
            return;
        }
        let advice = match self.cut_schedule || self.search != Search::Stn {
            true => "train for that many steps",
            false => "the schedule runs on past it, unless [`cut_schedule`] is set",
        };
        engine.note(format!(
            "note: the validation loss was lowest at step {best} of {steps}; {advice}"
        ));
    }

    /// `space` after `only` and `start`.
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
            let of_all = given("dropout").filter(|_| one.name.ends_with("dropout"));
            set(&mut one.start, given(one.name).or(of_all));
            if !one.allows(one.start) {
                let kind = if one.is_discrete { "a whole number" } else { "a number" };
                let Hyperparameter { name, most, .. } = one;
                bail!(Misuse(format!("[`start`]: {name} must be {kind} from 0 to {most}")));
            }
            one.is_tuned = self.only.is_empty() || self.only.iter().any(|name| name == one.name);
        }
        Ok(space)
    }
}

/// What the size of the network alone decides.
fn cost_of(settings: &StnSettings, size: &Size) -> Cost {
    let steps = (settings.runs(size) * settings.steps) as f64;
    let weights = (size.parameters * size_of::<f32>()) as f64;
    Cost {
        rows: steps * size.examples as f64,
        tokens: steps * size.tokens as f64,
        flops: settings.flops(size),
        // Two halves of the weights, of a gradient and of two moments, and the best so far.
        memory: 10.0 * weights,
        disk: weights,
        ..Cost::default()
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
        check_distinct("start", self.start.iter().map(|start| &start.0))?;
        let is_baseline = matches!(self.search, Search::Grid | Search::Random);
        needs(self.trials.is_some(), is_baseline, "[`trials`] needs [`search`] grid or random")?;
        let message = "the options of the upper level need [`search`] stn";
        needs(self.upper != UpperOptions::default(), self.search == Search::Stn, message)?;
        let message = "[`all_layers`] is for a transformer; all layers of lstm and cnn respond";
        needs(self.upper.all_layers, self.network.is_transformer(), message)?;
        self.network.check()
    }

    fn make(&self, engine: &Engine) -> Result<Outcome> {
        let mut plan = Planner::new(Kind::Tuning, engine);
        let (network, words) = self.network.open(&mut plan)?;
        let (size, space) = (network.size(), self.space(network.space())?);
        let settings = self.settings(&size, engine);
        plan.setting("method", "stn").settings(&settings).setting("space", &space);

        let outcome = plan.produce(&self.out, |output| {
            engine.device.is_cpu().then(|| cost_of(&settings, &size).check_fits()).transpose()?;
            let mut tuner = Tuner::new(network, space, settings.clone())?;
            let steps = tuner.steps();
            TrainingJob::alone(engine, output).learn("tune", &mut tuner, steps, &self.checkpoints)?;
            let mut summary = write(&tuner, &words, &output.folder())?;
            let cost = json!({"runs": settings.runs(&size), "steps": settings.steps, "flops": settings.flops(&size)});
            summary.counts.extend(Summary::new(cost).counts);
            Ok(summary)
        })?;
        if let Some(best) = outcome.count("best_step") {
            self.advise(best as u64, settings.steps, engine);
        }
        Ok(outcome)
    }

    fn estimate(&self, estimator: &mut Estimator) -> Result<Cost> {
        let Some((data, config, size)) = self.network.size(estimator)? else {
            return self.time_trial(estimator.engine);
        };
        let settings = self.settings(&size, estimator.engine);
        let cost = cost_of(&settings, &size);
        let activations = config.micro_batch_bytes(data.length, data.length)[0];
        Ok(Cost {
            tokens: cost.rows * data.length,
            memory: cost.memory + 3.0 * size.examples as f64 * activations + data.sampling_bytes(),
            trial: Some(Trial::new(&config, Pass::Gradient, data.length, Some(Precision::F32))),
            ..cost
        })
    }
}
