//! Every fused kernel against its plain twin, which runs in f64 under candle's differentiation.
//!
//! The shapes straddle vector widths, register tiles, strips, chunks and cache blocks.

use candle_core::{DType, Device, Result, Tensor};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokensift_kernels::{Activation, AdamStep, Heads, Kernels, Moments, Rotary, Teacher, Value};

fn random(shape: &[usize], spread: f32, seed: u64) -> Tensor {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let data: Vec<f32> =
        (0..shape.iter().product()).map(|_| rng.random_range(-spread..spread)).collect();
    Tensor::from_vec(data, shape, &Device::Cpu).unwrap()
}

fn inputs(shapes: &[&[usize]], spread: f32) -> Vec<Tensor> {
    shapes.iter().zip(1..).map(|(shape, seed)| random(shape, spread, seed)).collect()
}

fn ids(count: usize, vocabulary: usize) -> Vec<u32> {
    (0..count).map(|index| ((index * 7919 + vocabulary - 1) % vocabulary) as u32).collect()
}

fn entries(tensor: &Tensor) -> Vec<f64> {
    tensor.flatten_all().unwrap().to_dtype(DType::F64).unwrap().to_vec1().unwrap()
}

#[track_caller]
fn assert_close(found: &[f64], expected: &[f64], what: &str) {
    assert_eq!(found.len(), expected.len(), "{what}");
    let scale = expected.iter().fold(0.1f64, |top, value| top.max(value.abs()));
    for (index, (found, expected)) in found.iter().zip(expected).enumerate() {
        assert!(
            (found - expected).abs() <= 2e-5 * scale,
            "{what}, entry {index}: {found} against {expected}"
        );
    }
}

/// The output, then the gradient of a random projection of it for each input.
fn results(
    kernels: Kernels,
    dtype: DType,
    inputs: &[Tensor],
    operation: &(impl Fn(Kernels, &[Value]) -> Result<Value> + Sync),
) -> Vec<Vec<f64>> {
    let variables: Vec<_> =
        inputs.iter().map(|input| Value::variable(input.to_dtype(dtype).unwrap())).collect();
    let output = operation(kernels, &variables).unwrap();
    let projection = random(output.tensor().dims(), 1.0, 99).to_dtype(dtype).unwrap();
    let projected = Value::formula(&[&output], move |output| &output[0] * &projection).unwrap();
    let mut gradients = projected.backward().unwrap();
    let gradients = variables.iter().map(|variable| entries(&gradients.take(variable).unwrap()));
    std::iter::once(entries(output.tensor())).chain(gradients).collect()
}

#[track_caller]
fn assert_twins(inputs: &[Tensor], operation: impl Fn(Kernels, &[Value]) -> Result<Value> + Sync) {
    let on_threads = |threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| results(Kernels::Fused, DType::F32, inputs, &operation))
    };
    let fused = on_threads(1);
    assert!(fused == on_threads(3), "the result depends on the number of threads");
    let plain = results(Kernels::Plain, DType::F64, inputs, &operation);
    for (index, (fused, plain)) in fused.iter().zip(&plain).enumerate() {
        assert_close(fused, plain, &format!("result {index} for shape {:?}", inputs[0].dims()));
    }
}

#[test]
fn linear_matches_its_twin() {
    for (tokens, inner, outer) in
        [(1, 1, 1), (5, 3, 17), (7, 33, 47), (97, 257, 65), (530, 19, 131), (2, 600, 1)]
    {
        let tensors = inputs(&[&[tokens, inner], &[outer, inner], &[outer]], 1.0);
        assert_twins(&tensors, |kernels, x| kernels.linear(&x[0], &x[1], Some(&x[2])));
        assert_twins(&tensors[..2], |kernels, x| kernels.linear(&x[0], &x[1], None));
    }
}

#[test]
fn views_with_offsets_and_strides_are_read_correctly() {
    let x = random(&[9, 5], 1.0, 1).narrow(0, 2, 6).unwrap();
    let weight = random(&[5, 7], 1.0, 2).t().unwrap();
    assert_twins(&[x, weight], |kernels, x| kernels.linear(&x[0], &x[1], None));
}

#[test]
fn norms_match_their_twins() {
    for (tokens, width) in [(1, 3), (3, 17), (700, 50), (2, 1031)] {
        let mut tensors = inputs(&[&[tokens, width], &[width], &[width]], 2.0);
        tensors[0] = (&tensors[0] + 5.0).unwrap();
        assert_twins(&tensors, |kernels, x| kernels.layer_norm(&x[0], &x[1], &x[2], 1e-5));
        assert_twins(&tensors[..2], |kernels, x| kernels.rms_norm(&x[0], &x[1], 1e-6));
    }
}

#[test]
fn activations_match_their_twins() {
    for activation in [Activation::Gelu, Activation::GeluTanh, Activation::Silu] {
        for (shape, spread) in [([1, 2], 1.0), ([450, 38], 4.0), ([3, 130], 200.0)] {
            let tensors = inputs(&[&shape], spread);
            assert_twins(&tensors, |kernels, x| kernels.activate(&x[0], activation));
            assert_twins(&tensors, |kernels, x| kernels.gate(&x[0], activation));
        }
    }
}

#[test]
fn embedding_with_repeated_ids_matches_its_twin() {
    assert_twins(&inputs(&[&[23, 19]], 1.0), |kernels, x| kernels.embedding(&x[0], &ids(61, 11)));
}

#[test]
fn pooling_matches_its_twin() {
    assert_twins(&inputs(&[&[40, 19]], 1.0), |kernels, x| {
        kernels.mean_pool(&x[0], &[0, 1, 18, 40])
    });
}

#[test]
fn a_value_used_twice_gets_both_gradients() {
    let x = Value::variable(random(&[3, 5], 1.0, 1));
    let twice = Kernels::Fused.add(&x, &x).unwrap();
    let thrice = Kernels::Fused.add(&twice, &x).unwrap();
    assert_eq!(entries(&thrice.backward().unwrap().take(&x).unwrap()), [3.0; 15]);
    assert!(thrice.backward().is_err());
}

#[test]
fn attention_matches_its_twin() {
    let cases: [(&[usize], _, _, _, _); 5] = [
        (&[0, 1], 1, 1, 2, 1),
        (&[0, 49, 50, 67], 3, 3, 10, 2),
        (&[0, 48, 145], 6, 2, 16, 8),
        (&[0, 275], 2, 1, 70, 9),
        (&[0, 5, 10], 2, 2, 33, 0),
    ];
    for (bounds, queries, keys, size, pairs) in cases {
        let heads = Heads { queries, keys, size };
        let frequencies: Vec<f32> = (0..pairs).map(|pair| 0.5f32.powi(pair)).collect();
        let rotary = Rotary::new(&frequencies, 1.1, 275);
        let tensors = inputs(&[&[bounds[bounds.len() - 1], heads.projected_width()]], 2.0);
        assert_twins(&tensors, |kernels, x| kernels.attention(&x[0], bounds, heads, &rotary));
    }
}

#[test]
fn token_losses_match_their_twin() {
    for (tokens, width, vocabulary, spread) in
        [(1, 1, 1, 1.0), (401, 9, 37, 1.0), (13, 300, 1601, 3.0)]
    {
        let (hidden, head) =
            (random(&[tokens, width], spread, 1), random(&[vocabulary, width], spread, 2));
        let targets = ids(tokens, vocabulary);
        let fused = Kernels::Fused.token_losses(&hidden, &head, &targets).unwrap();
        let [hidden, head] = [hidden, head].map(|tensor| tensor.to_dtype(DType::F64).unwrap());
        assert_close(
            &fused,
            &Kernels::Plain.token_losses(&hidden, &head, &targets).unwrap(),
            "losses",
        );
    }
}

#[test]
fn weighted_loss_matches_its_twin_with_and_without_a_teacher() {
    for (tokens, width, vocabulary) in [(2, 1, 5), (1200, 9, 37), (13, 70, 801)] {
        let tensors = inputs(&[&[tokens, width], &[vocabulary, width]], 1.0);
        let targets = ids(tokens, vocabulary);
        let pattern = |period: usize| {
            (0..tokens).map(|token| (token % period) as f32 * 0.1).collect::<Vec<_>>()
        };
        for taught in [None, Some(vocabulary), Some(vocabulary + 3), Some(vocabulary - 2)] {
            assert_twins(&tensors, |kernels, x| {
                let like = |tensor: Tensor| tensor.to_dtype(x[0].tensor().dtype()).unwrap();
                let teacher = taught.map(|vocabulary| Teacher {
                    hidden: like(random(&[tokens, 11], 1.0, 5)),
                    head: like(random(&[vocabulary, 11], 1.0, 6)),
                    weights: pattern(2),
                });
                kernels.weighted_loss(&x[0], &x[1], &targets, &pattern(3), teacher.as_ref())
            });
        }
    }
}

#[test]
fn a_loss_with_no_weight_is_zero_and_so_are_its_gradients() {
    let operation = |kernels: Kernels, x: &[Value]| {
        kernels.weighted_loss(&x[0], &x[1], &[1, 2], &[0.0; 2], None)
    };
    let found = results(Kernels::Fused, DType::F32, &inputs(&[&[2, 4], &[3, 4]], 1.0), &operation);
    assert_eq!(found.concat(), [0.0; 21]);
}

#[test]
fn a_nan_weight_reaches_the_loss() {
    let hidden = random(&[3, 4], 1.0, 1);
    let mut head = vec![0.5f32; 160];
    head[77] = f32::NAN;
    let head = Tensor::from_vec(head, (40, 4), &Device::Cpu).unwrap();
    assert!(
        Kernels::Fused
            .token_losses(&hidden, &head, &[0, 1, 2])
            .unwrap()
            .iter()
            .all(|loss| loss.is_nan())
    );
    let [hidden, head] = [hidden, head].map(Value::variable);
    let loss = Kernels::Fused.weighted_loss(&hidden, &head, &[0, 1, 2], &[1.0; 3], None).unwrap();
    assert!(entries(loss.tensor())[0].is_nan());
}

#[test]
fn adamw_matches_its_twin_over_several_steps() {
    let run = |kernels: Kernels, dtype| {
        let draw = |seed| random(&[3, 5471], 1.0, seed).to_dtype(dtype).unwrap();
        let mut weight = draw(0);
        let zeros = weight.zeros_like().unwrap();
        let mut moments = Moments::new(&zeros, &zeros).unwrap();
        for number in 1..5 {
            let step = AdamStep {
                number,
                rate: 0.1,
                betas: (0.9, 0.95),
                epsilon: 1e-3,
                weight_decay: 0.2,
                gradient_scale: 0.7,
            };
            weight = kernels.adamw(&weight, &draw(number), &mut moments, &step).unwrap();
        }
        assert!(entries(&zeros).iter().all(|&entry| entry == 0.0));
        entries(&weight)
    };
    assert_close(&run(Kernels::Fused, DType::F32), &run(Kernels::Plain, DType::F64), "weights");
}

#[test]
fn sums_and_inner_products_match_their_twins() {
    let x = inputs(&[&[7, 4999], &[7, 4999]], 1.0);
    let [fused, plain] = [Kernels::Fused, Kernels::Plain].map(|kernels| {
        (
            entries(&kernels.combine(0.3, &x[0], -2.0, &x[1]).unwrap()),
            kernels.dot(&x[0], &x[1]).unwrap(),
        )
    });
    assert_close(&fused.0, &plain.0, "sum");
    assert_close(&[fused.1], &[plain.1], "inner product");
}

#[test]
fn wrong_shapes_and_ids_are_errors() {
    let x: Vec<_> = inputs(&[&[4, 6], &[5, 7]], 1.0).into_iter().map(Value::constant).collect();
    let message = |result: Result<Value>| result.err().unwrap().to_string();
    assert!(message(Kernels::Fused.linear(&x[0], &x[1], None)).contains("[5, 7]"));
    assert!(message(Kernels::Fused.embedding(&x[0], &[4])).contains("token id 4"));
    assert!(message(Kernels::Fused.mean_pool(&x[0], &[0, 2, 2, 4])).contains("row bounds"));
}
