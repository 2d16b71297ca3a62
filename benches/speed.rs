//! Times training and scoring. `against_pytorch.py` runs this beside PyTorch.
//!
//! `cargo bench --bench speed -- WORK MODEL STORE BATCH_SIZE REPEATS` prints the seconds of each
//! repeat as JSON, after two that warm up. WORK is `train`, `loss` or `bliss`, and MODEL a preset.

use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use candle_core::Device;
use tokensift_datasets::{Rows, Sampler};
use tokensift_lm::{Batch, Config, Learner, Model, TrainSettings, Trainer};
use tokensift_scoring::{LossScorer, ScoreModel, Scorer};

/// As in the `tokensift` binary.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const WARM_UP: u64 = 2;

fn main() -> Result<()> {
    let arguments: Vec<String> =
        std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let [work, preset, store, batch_size, repeats] = &arguments[..] else {
        eprintln!("usage: speed train|loss|bliss MODEL STORE BATCH_SIZE REPEATS");
        return Ok(());
    };
    let (rows, batch_size, steps) =
        (Rows::open(Path::new(store))?, batch_size.parse()?, WARM_UP + repeats.parse::<u64>()?);
    let store = rows.store();
    let config =
        Config::preset(preset, store.vocabulary_size(), store.end_of_text().1, store.seq_len());
    let model = Model::new(config.context("no such preset")?, 0, &Device::Cpu)?;
    let parameters = model.config().parameter_count();

    let seconds = rayon::scope(|_| {
        let scorer: Box<dyn Scorer> = match work.as_str() {
            "train" => {
                let mut settings = TrainSettings::new(model.config(), steps);
                settings.batch_size = batch_size;
                let mut trainer = Trainer::new(model, &rows, settings, None);
                return time(steps, |_| Ok(trainer.step().map(drop)?));
            }
            "loss" => Box::new(LossScorer::new(model, None)),
            "bliss" => Box::new(ScoreModel::new(&model)?),
            other => bail!("there is no work named {other}"),
        };
        let mut sampler = Sampler::new(&rows, 0, "benchmark");
        time(steps, |step| {
            Ok(scorer.score(&Batch::new(&sampler.batch(step, batch_size)?)).map(drop)?)
        })
    })?;
    let simd = tokensift_kernels::instruction_set();
    println!("{}", serde_json::json!({"seconds": seconds, "parameters": parameters, "simd": simd}));
    Ok(())
}

fn time(steps: u64, mut work: impl FnMut(u64) -> Result<()>) -> Result<Vec<f64>> {
    let timed = |step| {
        let start = Instant::now();
        work(step).map(|()| start.elapsed().as_secs_f64())
    };
    Ok((0..steps).map(timed).collect::<Result<Vec<_>>>()?.split_off(WARM_UP as usize))
}
