//! The learned response against the exact one, and the layers against their plain forms.

use std::path::Path;

use candle_core::{DType, Device, Tensor};
use rand::Rng;
use tokensift_bilevel::{Params, normal};
use tokensift_datasets::{Images, Rows, generator};
use tokensift_kernels::{Kernels, Value};
use tokensift_lm::{Config, Learner, Model, Result};

use super::layers::{HEAD, Layers, even, folded, responsive};
use super::network::ForwardPass;
use super::*;

const CPU: &Device = &Device::Cpu;
const EXAMPLES: usize = 32;
const MOST_PENALTY: f64 = 4.0;

/// Section 3.2: y = sᵀQx, with a penalty on ‖∂y/∂x‖². Only Q responds. The inputs have the variances
/// `SPREADS` and no covariance, so the best response is wᵢ = vᵢ·tᵢ / (vᵢ + penalty).
struct Linear;

const SPREADS: [f64; 3] = [2.0, 1.0, 0.4];
const TRUTH: [f64; 3] = [1.0, -2.0, 1.5];
/// The validation set asks for the response to this penalty.
const BEST_PENALTY: f64 = 2.0;

fn exact(penalty: f64) -> [f64; 3] {
    [0, 1, 2].map(|i| SPREADS[i] * TRUTH[i] / (SPREADS[i] + penalty))
}

impl Linear {
    /// ∂y/∂x of each example, from the unit vectors: `[examples · 3, 1]`.
    fn jacobians(layers: &Layers, examples: usize) -> Result<Value> {
        let units = Value::constant(Tensor::eye(3, DType::F32, CPU)?.repeat((examples, 1))?);
        let hidden = layers.linear("q", &units, &even(3 * examples, examples))?;
        Ok(Kernels::FUSED.linear(&hidden, layers.weights.get("s")?, None)?)
    }
}

impl Network for Linear {
    fn space(&self) -> Vec<Hyperparameter> {
        vec![Hyperparameter { start: 0.5, ..Hyperparameter::up_to(MOST_PENALTY, "penalty") }]
    }

    fn size(&self) -> Size {
        Size {
            examples: EXAMPLES,
            tokens: 0,
            epoch_steps: 100,
            flops: 1.0,
            responsive_flops: 2.0,
            table_flops: 0.0,
            parameters: 12,
            lr: 0.01,
            weight_decay: 0.0,
        }
    }

    fn initial(&self, seed: u64) -> Result<Params> {
        let draw = |name: &str, rows| {
            Ok((name.into(), normal(&[rows, 3], 0.5, &mut generator(seed, name, &[]), CPU)?))
        };
        [draw("q.weight", 3), draw("s", 1)].into_iter().collect()
    }

    fn loss(&mut self, pass: ForwardPass) -> Result<Value> {
        let column = |values: Vec<f64>| {
            Tensor::from_iter(values.into_iter().map(|x| x as f32), CPU)?.unsqueeze(1)
        };
        let spreads = column(SPREADS.repeat(EXAMPLES))?;
        let wanted =
            column(pass.values.as_ref().map_or(exact(BEST_PENALTY), |_| TRUTH).repeat(EXAMPLES))?;
        let penalties =
            pass.values.map(|values| values.iter().flat_map(|values| [values[0]; 3]).collect());
        let penalties = column(penalties.unwrap_or(vec![0.0; 3 * EXAMPLES]))?;
        let loss = move |w: &[Tensor]| {
            (((&w[0] - &wanted)?.sqr()? * &spreads)? + (w[0].sqr()? * &penalties)?)?.mean_all()
        };
        Ok(Value::formula(&[&Self::jacobians(&pass.layers, EXAMPLES)?], loss)?)
    }

    fn validate(&self, _: &Params) -> Result<Figures> {
        Ok(Figures { loss: 0.0, accuracy: None })
    }

    fn test(&self, _: &Params) -> Result<Option<Figures>> {
        Ok(None)
    }
}

fn tuned_linear(adjust: impl FnOnce(&mut StnSettings)) -> Tuner {
    let mut settings = StnSettings::new(&Linear.size(), 2500);
    adjust(&mut settings);
    let mut tuner = Tuner::new(Box::new(Linear), Linear.space(), settings).unwrap();
    (0..tuner.steps()).for_each(|_| _ = tuner.step().unwrap());
    tuner
}

#[test]
fn the_learned_response_of_the_linear_network_has_the_exact_value_and_slope() {
    for uncentred in [false, true] {
        let tuner = tuned_linear(|settings| {
            (settings.hyper_lr, settings.scale_lr, settings.scale, settings.uncentred) =
                (0.0, 0.0, 0.2, uncentred);
            settings.steps = if uncentred { 12_000 } else { 2500 };
        });
        let one = &Linear.space()[0];
        let lambda = one.initial_lambda();
        let learned = |shift: f64| {
            let input =
                Tensor::new(&[[(shift + if uncentred { lambda } else { 0.0 }) as f32]], CPU)
                    .unwrap();
            let plain = folded(&tuner.trial.weights, &input).unwrap();
            Linear::jacobians(&Layers::plain(&plain), 1)
                .unwrap()
                .tensor()
                .flatten_all()
                .unwrap()
                .to_vec1::<f32>()
                .unwrap()
        };
        for i in 0..3 {
            let (value, slope) =
                (f64::from(learned(0.0)[i]), f64::from(learned(0.5)[i] - learned(-0.5)[i]));
            let exact = |shift: f64| exact(one.value(lambda + shift))[i];
            let exact_slope = (exact(1e-4) - exact(-1e-4)) / 2e-4;
            println!(
                "uncentred {uncentred}: value {value:.4} for {:.4}, slope {slope:.4} for {exact_slope:.4}",
                exact(0.0)
            );
            assert!(
                (value / exact(0.0) - 1.0).abs() < 0.01 && (slope / exact_slope - 1.0).abs() < 0.03
            );
        }
    }
}

#[test]
fn the_penalty_goes_to_its_best_value_and_the_entropy_keeps_its_scale_from_vanishing() {
    let last = |tuner: &Tuner, column| tuner.metrics().column(column).next_back().unwrap();
    let [without, with] =
        [0.0, 0.003].map(|weight| tuned_linear(|settings| settings.entropy_weight = weight));
    // F is then c·(λ − λ*)² near its minimum, and equation 15 is least at σ² = τ / 2c.
    let one = &Linear.space()[0];
    let slope = |i: usize| (exact(one.value(1e-4))[i] - exact(one.value(-1e-4))[i]) / 2e-4;
    let curvature = (0..3).map(|i| SPREADS[i] * slope(i).powi(2)).sum::<f64>() / 3.0;
    let (scale, wanted) = (last(&with, "scale_of_penalty"), (0.003 / (2.0 * curvature)).sqrt());
    println!("penalty {}, scale {scale} for {wanted}", last(&with, "penalty"));
    assert!(
        (last(&with, "penalty") - BEST_PENALTY).abs() < 0.1 && (scale / wanted - 1.0).abs() < 0.25
    );
    assert!(last(&without, "scale_of_penalty") < 0.7 * scale);
}

fn small_transformer(family: &str, is_tied: bool) -> Box<dyn Network> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let rows = Rows::open(&root.join("tests/fixtures/format-1/run/pool")).unwrap();
    let config = serde_json::json!({
        "model_type": family, "vocab_size": rows.store().vocabulary_size(), "hidden_size": 16,
        "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 24,
        "tie_word_embeddings": is_tied, "initializer_range": 0.2,
    });
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, config.to_string()).unwrap();
    let model = Model::new(Config::read(file.path()).unwrap(), 0, CPU).unwrap();
    let rows = Splits { training: rows.clone(), validation: rows, test: None };
    Box::new(Transformer::new(model, rows, 3, 0))
}

fn small_networks() -> [Box<dyn Network>; 4] {
    let mut random = generator(0, "test", &[]);
    let ids: Vec<u32> = (0..60).map(|_| random.random_range(0..11)).collect();
    let ids = Splits { training: ids.clone(), validation: ids, test: None };
    let images =
        Images::new([9, 10, 3], (0..810).map(|_| random.random()).collect(), vec![0, 2, 1])
            .unwrap();
    let images = Splits { training: images.clone(), validation: images, test: None };
    [
        Box::new(
            Lstm::new(Texts { ids, vocabulary: 11, words: Vec::new() }, 5, 3, 6, CPU).unwrap(),
        ),
        Box::new(Cnn::new(images, 2, 3, CPU)),
        small_transformer("gpt_neox", false),
        small_transformer("llama", true),
    ]
}

#[test]
fn a_responding_network_is_the_plain_one_with_the_weights_of_equation_10_and_has_its_slope() {
    let each = |tables| small_networks().map(|network| (network, tables));
    for (mut network, tables) in [true, false].into_iter().flat_map(each) {
        let count = network.space().len();
        let weights = responsive(&network.initial(0).unwrap(), count, tables, 0).unwrap();
        let weights = weights
            .map(|name, tensor| tensor * if name.ends_with("gates") { 20.0 } else { 1.0 })
            .unwrap();
        let lambda = normal(&[1, count], 1.0, &mut generator(1, "test", &[]), CPU).unwrap();
        let mut loss = |layers, values| {
            network
                .loss(ForwardPass {
                    layers,
                    values,
                    number: 0,
                    seed: 0,
                    carried: &mut Params::default(),
                })
                .unwrap()
        };
        let number = |loss: &Value| f64::from(loss.tensor().to_scalar::<f32>().unwrap());
        let input = Value::variable(lambda.repeat((3, 1)).unwrap());
        let responding = || Layers { weights: weights.constants(), lambda: Some(input.clone()) };
        let plain = |lambda: &Tensor| Layers::plain(&folded(&weights, lambda).unwrap());

        // With every regularizer at work, so that both halves of a weight must share DropConnect's mask.
        let values = Some(vec![vec![0.3; count]; 3]);
        assert!(
            (number(&loss(responding(), values.clone())) - number(&loss(plain(&lambda), values)))
                .abs()
                < 1e-5
        );

        let grads = loss(responding(), None)
            .backward()
            .unwrap()
            .take(&input)
            .unwrap()
            .sum_keepdim(0)
            .unwrap();
        let length = f64::from(
            grads.sqr().unwrap().sum_all().unwrap().sqrt().unwrap().to_scalar::<f32>().unwrap(),
        );
        let [ahead, behind] = [0.01, -0.01]
            .map(|step| number(&loss(plain(&(&lambda + &grads * (step / length)).unwrap()), None)));
        assert!(((ahead - behind) / 0.02 / length - 1.0).abs() < 0.02, "{ahead} {behind} {length}");
    }
}

#[test]
fn with_all_layers_every_matrix_moves_with_lambda() {
    for network in small_networks() {
        let plain = network.initial(0).unwrap();
        let weights = responsive(&plain, 1, true, 0).unwrap();
        let moved = folded(&weights, &Tensor::new(&[[1f32]], CPU).unwrap()).unwrap();
        for (name, matrix) in plain.iter().filter(|(_, tensor)| tensor.rank() == 2) {
            let after = moved.get(name).unwrap().to_vec2::<f32>().unwrap();
            assert!(matrix.to_vec2::<f32>().unwrap() != after, "{name}");
        }
    }
}

#[test]
fn each_example_has_its_own_output_layer() {
    let draw =
        |shape: &[usize], name| normal(shape, 1.0, &mut generator(0, name, &[]), CPU).unwrap();
    let weights =
        responsive(&Params::from_iter([(HEAD.into(), draw(&[5, 4], "head"))]), 2, true, 0).unwrap();
    let x = draw(&[6, 4], "x");
    let lambdas = (draw(&[2, 2], "lambda") * 50.0).unwrap();
    let layers =
        Layers { weights: weights.constants(), lambda: Some(Value::constant(lambdas.clone())) };
    let logits = |x: &Tensor, weights: &Params| x.matmul(&weights.get(HEAD)?.t()?);
    let wide = layers.widened(HEAD, Value::constant(x.clone()), &[0, 2, 6]).unwrap();
    let apart = [(0, 0, 2), (1, 2, 4)].map(|(example, first, count)| {
        let own = folded(&weights, &lambdas.narrow(0, example, 1).unwrap()).unwrap();
        logits(&x.narrow(0, first, count).unwrap(), &own).unwrap()
    });
    let gap = (logits(wide.tensor(), &weights).unwrap() - Tensor::cat(&apart, 0).unwrap()).unwrap();
    assert!(gap.abs().unwrap().max_all().unwrap().to_scalar::<f32>().unwrap() < 1e-4);
}

#[test]
fn every_hyperparameter_changes_the_training_loss() {
    for (mut network, count) in small_networks().into_iter().zip([7, 15, 4, 4]) {
        let (space, weights) = (network.space(), network.initial(0).unwrap());
        assert_eq!(space.len(), count);
        let mut loss = |changed: usize| {
            let values = space
                .iter()
                .enumerate()
                .map(|(place, one)| one.at(if place == changed { 0.7 } else { 0.25 }));
            let (layers, values) = (Layers::plain(&weights), Some(vec![values.collect(); 3]));
            let loss = network.loss(ForwardPass {
                layers,
                values,
                number: 0,
                seed: 0,
                carried: &mut Params::default(),
            });
            loss.unwrap().tensor().to_scalar::<f32>().unwrap()
        };
        let usual = loss(usize::MAX);
        space
            .iter()
            .enumerate()
            .for_each(|(place, one)| assert_ne!(loss(place), usual, "{}", one.name));
    }
}

#[test]
fn a_grid_covers_its_points_once_and_whole_numbers_come_back_from_their_lambda() {
    let space = [
        Hyperparameter::up_to(0.6, "a"),
        Hyperparameter { is_tuned: false, ..Hyperparameter::up_to(1.0, "b") },
        Hyperparameter::whole(2, "c", 0),
    ];
    let mut points: Vec<_> = search::points(Search::Grid, &space, 9, 0)
        .iter()
        .map(|point| format!("{point:.2?}"))
        .collect();
    points.sort();
    let wanted = [0.1, 0.3, 0.5].map(|a| [0.0, 1.0, 2.0].map(|c| format!("{:.2?}", [a, 0.05, c])));
    assert_eq!(points, wanted.concat());
    for start in 0..=24 {
        let one = Hyperparameter::whole(24, "length", start);
        assert_eq!(one.value(one.initial_lambda()), start as f64);
    }
}
