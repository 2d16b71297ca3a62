//! BLISS's derivatives against exact ones. `tests/fixtures/exact_bliss.py` made the fixture.

use std::path::{Path, PathBuf};

use candle_core::{DType, Device, Tensor};
use rand::Rng;
use serde_json::Value;
use tokensift_bilevel::{CentralDifference, Params};
use tokensift_datasets::{HubFiles, Row, Tokenizer, from_hub, generator};
use tokensift_lm::{Batch, Config, Model, Result};

use super::{BlissSettings, DifferenceStep, Problem, TrainableScorer};
use crate::{Divergence, ScoreModel};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

fn expected<T: serde::de::DeserializeOwned>(key: &str) -> T {
    let mut all: Value =
        serde_json::from_slice(&std::fs::read(fixture("expected.json")).unwrap()).unwrap();
    serde_json::from_value(all[key].take()).unwrap()
}

fn model(name: &str) -> Model {
    Model::load(&fixture(name), &Device::Cpu).unwrap()
}

fn batch_of(rows: &[Vec<u32>]) -> Batch {
    Batch::new(&rows.iter().map(|tokens| Row::new(0, tokens.clone())).collect::<Vec<_>>())
}

fn batch(name: &str) -> Batch {
    batch_of(&expected::<Vec<Vec<u32>>>(name))
}

/// A trunk from a model folder, with the head from `expected.json`.
fn with_head(name: &str) -> Params {
    let head = Tensor::new(expected::<Vec<f32>>(name), &Device::Cpu).unwrap();
    let (weight, bias) =
        (head.narrow(0, 0, 16).unwrap().unsqueeze(0).unwrap(), head.narrow(0, 16, 1).unwrap());
    model(name)
        .trunk_params()
        .chain([("score.weight".into(), weight), ("score.bias".into(), bias)])
        .collect()
}

fn problem(micro_batch_tokens: usize) -> Problem<ScoreModel> {
    let [proxy, llm] =
        ["proxy", "llm"].map(|name| model(name).with_micro_batch_tokens(micro_batch_tokens));
    let mut scorer = ScoreModel::new(&proxy).unwrap();
    *scorer.params_mut() = with_head("trunk");
    let settings = BlissSettings {
        kl_weight: expected("kl_weight"),
        weight_decay: expected("weight_decay"),
        solver_lr: expected("solver_lr"),
        solver_steps: expected("solver_steps"),
        ..BlissSettings::new(proxy.config(), 1)
    };
    Problem {
        proxy,
        scorer,
        llm: Some(llm),
        settings,
        difference_step: CentralDifference::RELATIVE_STEP,
    }
}

fn number(scalar: Tensor) -> f64 {
    scalar.to_scalar().unwrap()
}

fn relative_error(found: &Params, exact: &Params) -> f64 {
    number(found.combine(1.0, exact, -1.0).unwrap().norm().unwrap()) / number(exact.norm().unwrap())
}

#[test]
fn the_lower_objective_and_its_gradient_are_exact() {
    for problem in [problem(4096), problem(20)] {
        let rows = batch("curvature");
        let (loss, gradient) =
            problem.lower_objective(&rows).unwrap()(problem.proxy.params()).unwrap();
        assert!((number(loss) - expected::<f64>("lower_loss")).abs() < 1e-4);
        assert!(relative_error(&gradient, model("lower-gradient").params()) < 1e-5);
    }
}

#[test]
fn the_hypergradient_agrees_with_double_backward_in_f64() {
    let check = |problem: Problem<ScoreModel>| {
        let (loss, z) = problem.solve(&batch("curvature"), &batch("target")).unwrap();
        assert!((number(loss) - expected::<f64>("target_loss")).abs() < 1e-5);
        let z_error = relative_error(&z, model("z").params());
        let error = relative_error(
            &problem.hypergradient(&batch("judged"), &z).unwrap(),
            &with_head("hypergradient"),
        );
        println!("relative error of z {z_error:.1e}, of the hypergradient {error:.1e}");
        assert!(z_error < 1e-3 && error < 2e-3);
    };
    check(problem(4096));
    check(problem(20));
    tokensift_kernels::simulate_device(|| check(problem(20)));
}

#[test]
fn that_agreement_needs_every_term() {
    let omissions: [fn(&mut BlissSettings); 3] = [
        |settings| settings.kl_weight = 0.0,
        |settings| settings.weight_decay = 0.0,
        |settings| settings.solver_steps = 1,
    ];
    for omit in omissions {
        let mut problem = problem(4096);
        omit(&mut problem.settings);
        let (_, z) = problem.solve(&batch("curvature"), &batch("target")).unwrap();
        assert!(relative_error(&z, model("z").params()) > 5e-3);
    }
}

#[test]
fn each_ablation_agrees_with_double_backward_in_f64() {
    for name in ["llm_proxy", "no_softmax", "single_level"] {
        let mut problem = problem(20);
        problem.settings.divergence = (name == "llm_proxy").then_some(Divergence::TeacherFirst);
        problem.settings.no_softmax = name == "no_softmax";
        let (_, z) = problem.solve(&batch("curvature"), &batch("target")).unwrap();
        let gradient = match name {
            "single_level" => problem.direct_gradient(&batch("target")).unwrap().1,
            _ => problem.hypergradient(&batch("judged"), &z).unwrap(),
        };
        let head =
            |weight: Tensor| Params::from_iter([("head".into(), weight.flatten_all().unwrap())]);
        let exact = head(Tensor::new(expected::<Vec<f32>>(name), &Device::Cpu).unwrap());
        assert!(
            relative_error(&head(gradient.get("score.weight").unwrap().clone()), &exact) < 2e-3,
            "{name}"
        );
        let usual = head(with_head("hypergradient").get("score.weight").unwrap().clone());
        assert!(relative_error(&usual, &exact) > 6e-3, "{name} changes too little to be seen");
    }
}

fn random_rows(model: &Model) -> Vec<Vec<u32>> {
    let rng = &mut generator(0, "rows", &[]);
    let vocabulary = model.config().vocabulary_size() as u32;
    (0..6).map(|_| (0..40).map(|_| rng.random_range(0..vocabulary / 8)).collect()).collect()
}

/// Holds the f32 differences to per-row gradients, and to an f64 difference with a far shorter step.
/// The first four `rows` are the pool's, and the others the target's.
fn assert_differences_are_accurate(
    model: &Model,
    rows: &[Vec<u32>],
    hessian_rows: usize,
) -> DifferenceStep {
    let found =
        DifferenceStep::on_batches(model, &batch_of(&rows[..4]), &batch_of(&rows[4..])).unwrap();
    let gradient = |params: &Params, rows: &[Vec<u32>]| -> Result<Params> {
        Ok(model.with_params(params.clone()).mean_gradient(&batch_of(rows))?.1)
    };
    let (z, rows) = (gradient(model.params(), &rows[4..]).unwrap(), &rows[..4]);
    let probe = CentralDifference::with_step(model.params(), &z, found.relative).unwrap();

    let row_losses = |params: &Params| {
        batch_of(rows).row_means(&model.with_params(params.clone()).losses(&batch_of(rows))?)
    };
    let exact =
        rows.chunks(1).map(|row| number(gradient(model.params(), row).unwrap().dot(&z).unwrap()));
    let pairs = probe.slopes(row_losses).unwrap().to_vec1::<f64>().unwrap().into_iter().zip(exact);
    let (off, size) = pairs.fold((0.0, 0.0), |(off, size), (found, exact)| {
        (off + (found - exact).powi(2), size + exact * exact)
    });

    let rows = &rows[..hessian_rows];
    let [at, along] = [model.params(), &z]
        .map(|params| params.map(|_, tensor| tensor.to_dtype(DType::F64)).unwrap());
    let step = 1e-5 / number(z.norm().unwrap());
    let [ahead, behind] =
        [step, -step].map(|step| gradient(&at.combine(1.0, &along, step).unwrap(), rows).unwrap());
    let exact = ahead
        .combine(0.5 / step, &behind, -0.5 / step)
        .unwrap()
        .map(|_, tensor| tensor.to_dtype(DType::F32))
        .unwrap();
    let errors = [
        f64::sqrt(off / size),
        relative_error(&probe.hessian_product(|params| gradient(params, rows)).unwrap(), &exact),
    ];
    println!(
        "{found:?}: relative error of the slopes {:.1e}, of the Hessian product {:.1e}",
        errors[0], errors[1]
    );
    assert!(errors.iter().all(|&error| error < 2e-2) && found.is_reliable());
    found
}

#[test]
fn differences_stay_accurate_on_a_larger_model() {
    let model =
        Model::new(Config::preset("pythia-31m", 4096, 0, 40).unwrap(), 0, &Device::Cpu).unwrap();
    assert_eq!(assert_differences_are_accurate(&model, &random_rows(&model), 4).remark(), None);
}

#[test]
fn weights_with_a_large_norm_get_a_shorter_step_or_a_warning() {
    // No row has the last id, so its embedding adds to the norm and to nothing else.
    let inflated = |entry: f64| {
        let mut model =
            Model::new(Config::preset("nano", 512, 0, 40).unwrap(), 0, &Device::Cpu).unwrap();
        let table = model.params().get("embedding").unwrap();
        let last = (table.narrow(0, 511, 1).unwrap() + entry).unwrap();
        let table = Tensor::cat(&[table.narrow(0, 0, 511).unwrap(), last], 0).unwrap();
        model.params_mut().set("embedding", table);
        model
    };
    let model = inflated(1e3);
    let rows = random_rows(&model);
    assert!(assert_differences_are_accurate(&model, &rows, 4).is_shortened());
    let hopeless =
        DifferenceStep::on_batches(&inflated(1e7), &batch_of(&rows[..4]), &batch_of(&rows[4..]));
    assert!(hopeless.unwrap().remark().unwrap().starts_with("warning: "));
}

#[test]
#[ignore = "needs ../shared/data"]
fn real_data_differences_stay_accurate_on_a_pretrained_model() {
    let model = Model::load(&shared("models/llama-story-656k"), &Device::Cpu).unwrap();
    assert_differences_are_accurate(&model, &random_rows(&model), 4);
}

#[test]
#[ignore = "needs ../shared/data, and downloads from the Hub"]
fn real_data_differences_are_accurate_on_distilgpt2_at_length_1024() {
    let folder = from_hub("distilbert/distilgpt2".as_ref(), HubFiles::Model, &|_, _| {}).unwrap();
    let tokenizer = Tokenizer::open(&folder).unwrap();
    let rows = |name: &str, count: usize| {
        let lines = std::fs::read_to_string(shared(name)).unwrap();
        let texts = lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        let ids = texts.flat_map(|own| tokenizer.encode(own["text"].as_str().unwrap()).unwrap());
        Vec::from_iter(Vec::from_iter(ids.take(count * 1024)).chunks(1024).map(<[u32]>::to_vec))
    };
    let rows = [rows("target/web-test.jsonl", 4), rows("target/math-valid.jsonl", 1)].concat();
    let model = Model::load(&folder, &Device::Cpu).unwrap();
    assert!(assert_differences_are_accurate(&model, &rows, 1).is_shortened());
}

fn shared(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data").join(name)
}
