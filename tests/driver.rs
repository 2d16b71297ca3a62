//! What the GPU path asks of the driver. `training/kernels/cuda/check.sh` runs these against
//! `mock_driver.cpp` there, one at a time.

use std::fs;
use std::path::Path;
use std::process::Command;

use candle_core::{DType, Device, Tensor};
use tokensift::Engine;
use tokensift::stages::{Generate, Sort, Tokenize};
use tokensift_bilevel::{AdamW, normal};
use tokensift_datasets::{Row, Rows, generator};
use tokensift_kernels::{
    Activation, Fusion, Gpu, Heads, Kernels, Precision, Rotary, Value, to_host,
};
use tokensift_lm::{Batch, Config, Learner, Model, TrainSettings, Trainer};
use tokensift_scoring::{Bliss, BlissSettings, Keep, Rho1, Scope, ScoreModel, Scorer};

const LENGTH: usize = 64;

/// The lines of the mock's log: a kind of call, its amount, and what else there is to say.
struct Calls(String);

impl Calls {
    /// Of the second of two calls of `work`, since the first may set things up.
    fn of(mut work: impl FnMut()) -> Self {
        let log = std::env::var("MOCK_DRIVER_LOG").expect("check.sh sets it");
        work();
        fs::write(&log, "").unwrap();
        work();
        Self(fs::read_to_string(log).unwrap())
    }

    fn amounts<'a>(&'a self, kind: &'a str) -> impl Iterator<Item = f64> + 'a {
        let own = self.0.lines().filter_map(move |line| line.strip_prefix(kind));
        own.map(|rest| rest.split_whitespace().next().unwrap().parse().unwrap())
    }

    fn count(&self, kind: &str) -> usize {
        self.amounts(kind).count()
    }

    fn total(&self, kind: &str) -> f64 {
        self.amounts(kind).sum()
    }

    fn launches(&self) -> usize {
        self.count("launch") + self.count("product") + self.count("copy")
    }
}

fn pool(folder: &Path) -> Rows {
    let engine = Engine::builder().build().unwrap();
    let corpus = Generate::new(Sort::Text, folder.join("corpus")).run(&engine).unwrap();
    let mut tokenize =
        Tokenize::new([corpus.path().join("pool")], LENGTH as u64, folder.join("pool"));
    tokenize.train_bpe = Some(300);
    tokenize.run(&engine).unwrap().rows().unwrap()
}

fn learner(kind: &str, model: Model, pool: &Rows, rows: usize) -> Box<dyn Learner> {
    let mut training = TrainSettings::new(model.config(), 10);
    training.batch_size = rows;
    let in_bf16 = model.clone().with_kernels(Kernels::FUSED.with_precision(Precision::Bf16));
    if kind == "bliss" {
        let mut settings = BlissSettings::new(model.config(), 10);
        settings.batch_size = rows;
        settings.solver_steps = 2;
        let scorer = ScoreModel::new(&model).unwrap();
        return Box::new(Bliss::new(model.clone(), scorer, Some(model), pool, pool, settings));
    }
    let keep = Keep { fraction: 0.6, scope: Scope::Row };
    let mask = (kind == "rho1").then(|| Box::new(Rho1::with_reference(keep, in_bf16.clone())) as _);
    Box::new(Trainer::new(in_bf16, pool, training, mask))
}

#[test]
#[ignore = "needs the mock driver"]
fn a_step_launches_as_much_for_any_batch_and_uploads_only_what_the_batch_gives() {
    let folder = tempfile::tempdir().unwrap();
    let pool = pool(folder.path());
    let gpu = Gpu::open(0).unwrap();
    // With the waits of a step, and the most bytes that it uploads for a token.
    for (kind, waits, bytes) in [("train", 1, 20.0), ("rho1", 2, 28.0), ("bliss", 1, 150.0)] {
        let step = |layers: usize, rows: usize| {
            let config = Config::preset("pythia-31m", 300, 0, LENGTH).unwrap().shortened(layers);
            let mut learner = learner(kind, Model::new(config, 0, &gpu).unwrap(), &pool, rows);
            Calls::of(|| assert!(learner.step().unwrap().1 > 0))
        };
        let [small, large, deep] = [step(2, 4), step(2, 256), step(6, 256)];
        let per_token = large.total("upload") / (256 * LENGTH) as f64;
        println!(
            "{kind}: {} launches, {} uploads, {per_token:.1} bytes a token",
            large.launches(),
            large.count("upload")
        );
        assert_eq!(small.launches(), large.launches(), "{kind}");
        assert!(deep.launches() > large.launches());
        // No layer uploads anything, and what is not of the batch is a few of candle's shapes.
        assert!(deep.count("upload") <= large.count("upload") && per_token < bytes, "{kind}");
        assert!(small.total("upload") < bytes * (4 * LENGTH) as f64 + 2048.0, "{kind}");
        assert_eq!([large.count("download"), large.count("event")], [waits, 0], "{kind}");
        // `CUBLAS_COMPUTE_32F` and `CUBLAS_GEMM_DEFAULT`, under which f32 is not rounded.
        let mut products = large.0.lines().filter(|line| line.starts_with("product"));
        assert!(products.all(|line| line.ends_with("compute 68 algorithm -1")), "{kind}");
    }
}

#[test]
#[ignore = "needs the mock driver"]
fn a_layer_comes_out_right_through_the_drivers_and_cublas_interfaces() {
    let heads = Heads { queries: 2, keys: 1, size: 40 };
    let rng = &mut generator(0, "layer", &[]);
    let shapes: [&[usize]; 5] = [&[70, 9], &[heads.projected_width(), 9], &[9, 80], &[9], &[9]];
    let inputs = shapes.map(|shape| normal(shape, 0.5, rng, &Device::Cpu).unwrap());
    let results = |kernels: Kernels, dtype: DType, device: &Device| {
        let moved = |input: &Tensor| input.to_dtype(dtype).unwrap().to_device(device).unwrap();
        let x = inputs.each_ref().map(|input| Value::variable(moved(input)));
        let projected = kernels.linear(&kernels.rms_norm(&x[0], &x[4], 1e-5)?, &x[1], None)?;
        let mixed =
            kernels.attention(&projected, &[0, 3, 70], heads, &Rotary::new(&[0.3], 1.0, 67))?;
        let fusion = Fusion::default().after(Activation::Gelu, false).onto(&x[0]);
        let y = kernels.linear_with(&mixed, &x[2], Some(&x[3]), fusion)?;
        let mut gradients = y.backward_from(y.tensor().clone())?;
        let all = x.iter().map(|input| gradients.take(input).unwrap().to_device(&Device::Cpu));
        to_host(&Vec::from_iter(&all.collect::<Result<Vec<_>, _>>()?))
    };
    let found = results(Kernels::FUSED, DType::F32, &Gpu::open(1).unwrap()).unwrap();
    let expected = results(Kernels::PLAIN, DType::F64, &Device::Cpu).unwrap();
    assert!(
        found
            .iter()
            .zip(expected)
            .all(|(found, exact)| (found - exact).abs() < 1e-4 * (10.0 + exact.abs()))
    );
}

#[test]
#[ignore = "needs the mock driver"]
fn the_doctor_finds_a_gpu_that_computes_nothing_and_a_rank_with_one_gpu_takes_that() {
    let slurm = [("PMIX_RANK", "3"), ("SLURM_STEP_NUM_TASKS", "8"), ("SLURM_LOCALID", "3")];
    let mut doctor = Command::new(env!("CARGO_BIN_EXE_tokensift"));
    doctor.args(["doctor", "--device", "cuda"]).envs(slurm).env("CUDA_VISIBLE_DEVICES", "3");
    let output = doctor.env_remove("MOCK_DRIVER_LOG").output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    println!("{text}{}", String::from_utf8_lossy(&output.stderr));
    assert_eq!(output.status.code(), Some(1));
    assert!(
        text.contains("gpu: mock GPU 0, compute capability 8.0") && text.contains("features: cuda")
    );
    assert!(text.contains("FAILED") && !text.contains(" ok "));
    // Each check ran to its end, so the driver knew every kernel and took every launch.
    assert!(!text.contains("mock error") && !text.contains("f32: ") && !text.contains("bf16: "));
}

/// Prints the counts behind the estimates in `docs/gpu.md`.
#[test]
#[ignore = "needs the mock driver"]
fn the_products_of_the_papers_models_have_the_flops_that_we_count() {
    let gpu = Gpu::open(0).unwrap();
    for (preset, work, rows, precision) in [
        ("pythia-410m", "train", 8, Precision::Bf16),
        ("pythia-31m", "train", 32, Precision::Bf16),
        ("pythia-31m", "train", 16, Precision::F32),
        ("pythia-31m", "score", 32, Precision::Bf16),
    ] {
        let config = Config::preset(preset, 50_304, 0, 1024).unwrap();
        let flops = config.flops(1024.0);
        // Without attention, whose FLOPs are all that grows faster than the length.
        let short = config.flops(512.0);
        let model = Model::new(config, 0, &gpu).unwrap();
        let mut model = model.with_kernels(Kernels::FUSED.with_precision(precision));
        let batch = Batch::new(&vec![Row::new(0, (0..1024).collect()); rows]);
        let scorer = ScoreModel::new(&model).unwrap();
        let mut optimizer = AdamW::new(0.1);
        let calls = Calls::of(|| match work {
            "score" => drop(scorer.score(&batch).unwrap()),
            _ => {
                let (_, gradient) = model.mean_gradient(&batch).unwrap();
                optimizer.step(model.params_mut(), &gradient, 1e-3, Some(1.0)).unwrap();
            }
        });
        let [all, half] =
            [flops, short].map(|own| if work == "score" { own.trunk } else { own.training() });
        let products = calls.total("product") / rows as f64;
        assert!((products / (4.0 * half - all) - 1.0).abs() < 1e-3, "{preset}");
        let tokens = (rows * 1024) as f64;
        println!(
            "{work} {preset} {precision:?}, {rows} rows: {} launches; a token has {:.1} MFLOP in products, {:.1} in attention's square, and {:.0} kB of results",
            calls.launches(),
            products / 1024e6,
            (all - products) / 1024e6,
            calls.total("allocation") / tokens / 1e3,
        );
    }
}
