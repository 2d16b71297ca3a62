//! Holds the first steps of each stage that learns on a device to the same steps on the CPU, and times them.

use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use anyhow::Result;
use candle_core::Device;
use tokensift_datasets::Metrics;
use tokensift_kernels::{Precision, simulate_device};

use super::{Diagnosis, Measured, relative_error};
use crate::artifacts::Outcome;
use crate::engine::{Engine, Event, Observer};
use crate::stages::AnyStage;

/// The second step's figures also show the first one's update.
const STEPS: u32 = 2;
const TIMED_STEPS: u32 = 4;

/// A name, a command, its settings, and the metrics that are compared.
type Learner = (&'static str, &'static str, &'static str, &'static [&'static str]);

const TRAINING: &[&str] = &["loss", "grad_norm"];
const BILEVEL: &[&str] = &["lower_loss", "target_loss", "hypergradient_norm"];
const LEARNERS: [Learner; 7] = [
    ("train", "train", "model=@model", TRAINING),
    ("train with Rho-1", "train", "model=@model mask=rho1 reference=@other", TRAINING),
    ("train with BLADE", "train", "model=@model mask=blade target=@target", TRAINING),
    ("fit bliss", "fit bliss", "proxy=@model target=@target llm=@other solver_steps=2", BILEVEL),
    (
        "fit domains",
        "fit domains",
        "proxy=@model target=@target llm=@other distill_steps=1",
        BILEVEL,
    ),
    (
        "fit mates",
        "fit mates",
        "proxy=@model target=@target probes=8 target_rows=2",
        &["influence", "loss"],
    ),
    ("tune stn", "tune stn", "model=@model validation=@target eval_every=100", &["loss"]),
];

/// A generated corpus, and two models that have taken a few steps on it.
struct Bench {
    folder: tempfile::TempDir,
    batch_size: u32,
}

/// Runs `command` with `settings`, in which `@` stands for `folder`.
fn run(engine: &Engine, folder: &Path, command: &str, settings: &str) -> Result<Outcome> {
    let key = |(key, value): (&str, &str)| {
        let path = value.strip_prefix('@').map(|name| folder.join(name).display().to_string());
        (key.to_owned(), vec![path.unwrap_or_else(|| value.into())])
    };
    let keys = settings.split(' ').filter_map(|setting| setting.split_once('=')).map(key);
    let outcome = AnyStage::new(command, &Vec::from_iter(keys)).and_then(|stage| stage.run(engine));
    outcome.map_err(|error| error.0)
}

impl Bench {
    fn new(engine: &Engine, model: &str, length: u32, batch_size: u32) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let train = format!("model={model} batch_size={batch_size} steps=2 precision=f32");
        for (command, settings) in [
            ("generate", "sort=text out=@corpus".into()),
            ("tokenize", format!("inputs=@corpus/pool train_bpe=512 seq_len={length} out=@pool")),
            (
                "tokenize",
                format!("inputs=@corpus/target.jsonl tokenizer=@pool seq_len={length} out=@target"),
            ),
            ("train", format!("data=@pool {train} out=@model")),
            ("train", format!("data=@target {train} out=@other")),
        ] {
            run(engine, folder.path(), command, &settings)?;
        }
        Ok(Self { folder, batch_size })
    }

    /// The stage's outcome, and its metrics.
    fn learn(
        &self,
        engine: &Engine,
        learner: Learner,
        precision: Precision,
        steps: u32,
    ) -> Result<(Outcome, Metrics)> {
        let (_, command, settings, _) = learner;
        let mut settings =
            format!("{settings} data=@pool batch_size={} steps={steps} out=@out", self.batch_size);
        if command == "train" {
            settings += &format!(" precision={}", super::name_of(precision));
        }
        let out = self.folder.path().join("out");
        let outcome = run(engine, self.folder.path(), command, &settings);
        let result = outcome.and_then(|outcome| Ok((outcome, Metrics::read(&out)?)));
        // A stage that fails early has made nothing.
        let _ = std::fs::remove_dir_all(out);
        result
    }

    /// Against the CPU's own kernels, or if those are under test against the reference implementations.
    fn error(&self, engine: &Engine, learner: Learner, precision: Precision) -> Result<f64> {
        let cpu = Engine { device: Device::Cpu, ..engine.clone() };
        let on_cpu = || self.learn(&cpu, learner, Precision::F32, STEPS);
        let (_, expected) =
            if engine.device.is_cpu() { simulate_device(on_cpu).0 } else { on_cpu() }?;
        let (_, found) = self.learn(engine, learner, precision, STEPS)?;
        let error = |name: &&str| {
            let [found, expected] = [&found, &expected].map(|own| Vec::from_iter(own.column(name)));
            relative_error(&found, &expected)
        };
        Ok(learner.3.iter().map(error).fold(0.0, f64::max))
    }

    /// Without loading and saving.
    fn timed(
        &self,
        engine: &Engine,
        learner: Learner,
        precision: Precision,
        error: f64,
    ) -> Result<Measured> {
        let clock = Arc::new(Mutex::new((Instant::now(), 0.0)));
        let shared = clock.clone();
        let observe = move |event: Event| {
            let (started, seconds) = &mut *shared.lock().unwrap_or_else(PoisonError::into_inner);
            match event {
                Event::Started(..) => *started = Instant::now(),
                Event::Ended => *seconds += started.elapsed().as_secs_f64(),
                _ => {}
            }
        };
        let engine = Engine { observer: Observer(Some(Arc::new(observe))), ..engine.clone() };
        let (outcome, _) = self.learn(&engine, learner, precision, TIMED_STEPS)?;
        let seconds = clock.lock().unwrap_or_else(PoisonError::into_inner).1;
        let each = |all: f64| all / f64::from(TIMED_STEPS);
        Ok(Measured {
            error,
            seconds: each(seconds),
            flops: outcome.count("flops").map(each),
            bytes: None,
        })
    }
}

pub(super) fn check(
    engine: &Engine,
    precisions: &[Precision],
    diagnosis: &mut Diagnosis,
) -> Result<()> {
    let quiet = Engine { observer: Observer::default(), ..engine.alone() };
    let progress = engine.progress("learners", LEARNERS.len() as u64);
    let small = Bench::new(&Engine { device: Device::Cpu, ..quiet.clone() }, "nano", 64, 4)?;
    let large = match engine.device.is_cpu() {
        true => Bench::new(&quiet, "micro", 128, 8),
        false => Bench::new(&quiet, "pythia-160m", 1024, 8),
    };
    for learner in LEARNERS {
        for &precision in precisions {
            let tolerance = match precision {
                Precision::F32 => 1e-2,
                Precision::Bf16 if learner.1 == "train" => 5e-2,
                _ => continue,
            };
            let measured = small.error(&quiet, learner, precision).and_then(|error| {
                let large = large.as_ref().map_err(|cause| anyhow::anyhow!("{cause:#}"))?;
                large.timed(&quiet, learner, precision, error)
            });
            engine.cancellation.check()?;
            diagnosis.add(learner.0, precision, tolerance, measured);
        }
        progress.advance(1);
    }
    Ok(())
}
