//! Every kernel, fused and in the device form, against its reference implementation, which runs in f64 under
//! candle's differentiation. The device form runs on the CPU, and on a GPU if there is one.
//!
//! The shapes straddle vector widths, register tiles, strips, chunks and cache blocks.

use candle_core::{DType, Device, Result, Tensor};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokensift_kernels::{
    Activation, AdamStep, AttentionOptions, Divergence, Dropped, Fusion, Gpu, Group, Heads,
    Kernels, Moments, Plane, Precision, Rotary, Teacher, Value, simulate_device,
};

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

/// Euclidean, and relative.
fn distance(found: &[f64], expected: &[f64]) -> f64 {
    let off: f64 = found.iter().zip(expected).map(|(a, b)| (a - b).powi(2)).sum();
    (off / expected.iter().map(|b| b * b).sum::<f64>()).sqrt()
}

/// What `work` gives in the device form, on each device that there is.
fn on_devices<R>(work: impl Fn(&Device) -> R) -> Vec<R> {
    let gpu = Gpu::open(0).ok();
    [simulate_device(|| work(&Device::Cpu)).0].into_iter().chain(gpu.as_ref().map(work)).collect()
}

fn like(model: &Value, tensor: Tensor) -> Tensor {
    tensor.to_dtype(model.tensor().dtype()).unwrap().to_device(model.tensor().device()).unwrap()
}

fn moved(inputs: &[Tensor], device: &Device) -> Vec<Tensor> {
    inputs.iter().map(|input| input.to_device(device).unwrap()).collect()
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
    let projection = like(&output, random(output.tensor().dims(), 1.0, 99));
    let projected = Value::formula(&[&output], move |output| &output[0] * &projection).unwrap();
    let mut gradients = projected.backward().unwrap();
    let gradients = variables.iter().map(|variable| entries(&gradients.take(variable).unwrap()));
    std::iter::once(entries(output.tensor())).chain(gradients).collect()
}

#[track_caller]
fn assert_matches_reference(
    inputs: &[Tensor],
    operation: impl Fn(Kernels, &[Value]) -> Result<Value> + Sync,
) {
    let on_threads = |threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| results(Kernels::FUSED, DType::F32, inputs, &operation))
    };
    let fused = on_threads(1);
    assert!(fused == on_threads(3), "the result depends on the number of threads");
    let plain = results(Kernels::PLAIN, DType::F64, inputs, &operation);
    let devices = on_devices(|device| {
        results(Kernels::FUSED, DType::F32, &moved(inputs, device), &operation)
    });
    for (form, found) in [fused].iter().chain(&devices).enumerate() {
        assert_eq!(found.len(), plain.len());
        for (index, (found, plain)) in found.iter().zip(&plain).enumerate() {
            assert_close(
                found,
                plain,
                &format!("form {form}, result {index}, shape {:?}", inputs[0].dims()),
            );
        }
    }
}

#[test]
fn autocast_stays_near_the_reference_through_a_recomputed_layer() {
    let (heads, targets) = (Heads { queries: 2, keys: 1, size: 8 }, ids(30, 11));
    let operation = |kernels: Kernels, x: &[Value]| {
        let layer = move |x: &[Value]| {
            let projected = kernels.linear(&x[0], &x[1], None)?;
            kernels.attention(&projected, &[0, 12, 30], heads, &Rotary::new(&[0.3], 1.0, 18))
        };
        let mixed = if kernels == Kernels::PLAIN {
            layer(x)?
        } else {
            Value::recomputed(&[&x[0], &x[1]], layer)?
        };
        kernels.weighted_loss(&mixed, &x[2], &targets, &like(&x[0], random(&[30], 1.0, 7)), None)
    };
    let tensors = inputs(&[&[30, 5], &[32, 5], &[11, 16]], 1.0);
    assert_matches_reference(&tensors, operation);
    let (plain, narrow) = (
        results(Kernels::PLAIN, DType::F64, &tensors, &operation),
        Kernels::FUSED.with_precision(Precision::Bf16),
    );
    for found in
        on_devices(|device| results(narrow, DType::F32, &moved(&tensors, device), &operation))
    {
        for (found, plain) in found.iter().zip(&plain).skip(1) {
            let error = distance(found, plain);
            assert!((1e-4..3e-2).contains(&error), "{error}");
        }
    }
}

#[test]
fn top_k_keeps_what_a_stable_sort_would() {
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    for (len, lines, levels) in
        [(1, 1, 1), (16, 1, 1), (17, 3, 2), (256, 1, 3), (700, 5, 1 << 20), (5000, 2, 40)]
    {
        let scores: Vec<f64> =
            (0..len).map(|_| f64::from(rng.random_range(0..levels)) * 1e-7 - 3.0).collect();
        let mut group = |line: u32| {
            let places: Vec<u32> =
                (0..len).filter(|place| place % lines == line && place % 11 != 7).collect();
            Group { count: rng.random_range(1..=places.len()), places }
        };
        let (groups, mut expected): (Vec<_>, _) =
            ((0..lines).map(&mut group).collect(), vec![0.0; len as usize]);
        for Group { mut places, count } in groups.clone() {
            places.sort_by(|&a, &b| scores[b as usize].total_cmp(&scores[a as usize]));
            places[..count].iter().for_each(|&place| expected[place as usize] = 1.0);
        }
        let top = |scores: &[f64], device: &Device| {
            entries(&Kernels::FUSED.top_k(&Tensor::new(scores, device).unwrap(), &groups).unwrap())
        };
        let both = |device: &Device| {
            (top(&scores, device), top(&[&[f64::NAN], &scores[1..]].concat(), device))
        };
        for (kept, poisoned) in on_devices(both).into_iter().chain([both(&Device::Cpu)]) {
            assert!(kept == expected && poisoned.iter().all(|entry| entry.is_nan()), "{len}");
        }
    }
}

#[test]
fn linear_matches_the_reference() {
    for (tokens, inner, outer) in
        [(1, 1, 1), (5, 3, 17), (7, 33, 47), (97, 257, 65), (530, 19, 131), (2, 600, 1)]
    {
        let tensors = inputs(&[&[tokens, inner], &[outer, inner], &[outer]], 1.0);
        assert_matches_reference(&tensors, |kernels, x| kernels.linear(&x[0], &x[1], Some(&x[2])));
        assert_matches_reference(&tensors[..2], |kernels, x| kernels.linear(&x[0], &x[1], None));
    }
}

#[test]
fn a_linear_layer_with_an_activation_and_a_residual_matches_those_three_steps() {
    for (gated, width) in [(false, 19), (true, 38)] {
        let tensors = inputs(&[&[131, width], &[70, 19], &[131, 70], &[70]], 2.0);
        let layer = |kernels: Kernels, x: &[Value]| {
            let fusion = Fusion::default().after(Activation::GeluTanh, gated).onto(&x[2]);
            kernels.linear_with(&x[0], &x[1], x.get(3), fusion)
        };
        assert_matches_reference(&tensors, layer);
        assert_matches_reference(&tensors[..3], layer);
        let x = Vec::from_iter(tensors.into_iter().map(Value::constant));
        let activate = if gated { Kernels::gate } else { Kernels::activate };
        let active = activate(Kernels::PLAIN, &x[0], Activation::GeluTanh).unwrap();
        let y = Kernels::PLAIN.linear(&active, &x[1], Some(&x[3])).unwrap();
        let expected = entries(&(y.tensor() + x[2].tensor()).unwrap());
        assert_close(
            &entries(layer(Kernels::FUSED, &x).unwrap().tensor()),
            &expected,
            "without gradients",
        );
    }
}

#[test]
fn views_with_offsets_and_strides_are_read_correctly() {
    let x = random(&[9, 5], 1.0, 1).narrow(0, 2, 6).unwrap();
    let weight = random(&[5, 7], 1.0, 2).t().unwrap();
    assert_matches_reference(&[x, weight], |kernels, x| kernels.linear(&x[0], &x[1], None));
}

#[test]
fn norms_match_the_reference() {
    for (tokens, width) in [(1, 3), (3, 17), (700, 50), (2, 1031)] {
        let mut tensors = inputs(&[&[tokens, width], &[width], &[width]], 2.0);
        tensors[0] = (&tensors[0] + 5.0).unwrap();
        assert_matches_reference(&tensors, |kernels, x| {
            kernels.layer_norm(&x[0], &x[1], &x[2], 1e-5)
        });
        assert_matches_reference(&tensors[..2], |kernels, x| kernels.rms_norm(&x[0], &x[1], 1e-6));
    }
}

#[test]
fn activations_match_the_reference() {
    for activation in [Activation::Gelu, Activation::GeluTanh, Activation::Silu] {
        for (shape, spread) in [([1, 2], 1.0), ([450, 38], 4.0), ([3, 130], 200.0)] {
            let tensors = inputs(&[&shape], spread);
            assert_matches_reference(&tensors, |kernels, x| kernels.activate(&x[0], activation));
            assert_matches_reference(&tensors, |kernels, x| kernels.gate(&x[0], activation));
        }
    }
}

#[test]
fn embedding_with_repeated_ids_matches_the_reference() {
    assert_matches_reference(&inputs(&[&[23, 19]], 1.0), |kernels, x| {
        kernels.embedding(&x[0], &ids(61, 11))
    });
}

#[test]
fn pooling_matches_the_reference() {
    assert_matches_reference(&inputs(&[&[40, 19]], 1.0), |kernels, x| {
        kernels.mean_pool(&x[0], &[0, 1, 18, 40])
    });
}

#[test]
fn a_value_used_twice_gets_both_gradients() {
    let x = Value::variable(random(&[3, 5], 1.0, 1));
    let twice = Kernels::FUSED.add(&x, &x).unwrap();
    let thrice = Kernels::FUSED.add(&twice, &x).unwrap();
    assert_eq!(entries(&thrice.backward().unwrap().take(&x).unwrap()), [3.0; 15]);
    assert!(thrice.backward().is_err());
}

#[test]
fn attention_matches_the_reference() {
    let cases: [(&[usize], _, _, _, _); 8] = [
        (&[0, 1], 1, 1, 2, 1),
        (&[0, 49, 50, 67], 3, 3, 10, 2),
        (&[0, 48, 145], 6, 2, 16, 8),
        (&[0, 275], 2, 1, 70, 9),
        (&[0, 3, 1030], 2, 1, 4, 1),
        (&[0, 5, 10], 2, 2, 33, 0),
        (&[0, 7, 40], 2, 1, 200, 25),
        (&[0, 9], 1, 1, 260, 0),
    ];
    for (bounds, queries, keys, size, pairs) in cases {
        let heads = Heads { queries, keys, size };
        let frequencies: Vec<f32> = (0..pairs).map(|pair| 0.5f32.powi(pair)).collect();
        let rotary = Rotary::new(&frequencies, 1.1, 1027);
        let tensors = inputs(&[&[bounds[bounds.len() - 1], heads.projected_width()]], 2.0);
        assert_matches_reference(&tensors, |kernels, x| {
            kernels.attention(&x[0], bounds, heads, &rotary)
        });
    }
}

#[test]
fn windowed_bidirectional_and_capped_attention_match_the_reference() {
    let heads = Heads { queries: 4, keys: 2, size: 6 };
    let (bounds, rotary) = ([0, 1, 60, 601], Rotary::new(&[0.3], 1.0, 541));
    let changes: [fn(&mut AttentionOptions); 4] = [
        |options| options.bidirectional = true,
        |options| options.window = Some(1),
        |options| (options.window, options.scale) = (Some(53), Some(0.7)),
        |options| options.softcap = Some(1.5),
    ];
    let tensors = inputs(&[&[601, heads.projected_width()]], 2.0);
    for change in changes {
        let mut options = AttentionOptions::default();
        change(&mut options);
        let attend = |kernels: Kernels, x: &[Value]| {
            kernels.attention_with(&x[0], &bounds, heads, &rotary, options)
        };
        assert_matches_reference(&tensors, attend);
        let [fused, plain] = [Kernels::FUSED, Kernels::PLAIN].map(|kernels| {
            entries(attend(kernels, &[Value::constant(tensors[0].clone())]).unwrap().tensor())
        });
        assert_close(&fused, &plain, "without gradients");
    }
}

#[test]
fn attention_in_bf16_stays_near_the_reference_for_every_head_size() {
    let bounds = [0, 3, 80];
    for size in [24, 64, 100, 256] {
        let heads = Heads { queries: 2, keys: 1, size };
        let attend = |kernels: Kernels, x: &[Value]| {
            kernels.attention(&x[0], &bounds, heads, &Rotary::new(&[0.3, 0.1], 1.0, 77))
        };
        let tensors = inputs(&[&[80, heads.projected_width()]], 2.0);
        let plain = results(Kernels::PLAIN, DType::F64, &tensors, &attend);
        let narrow = Kernels::FUSED.with_precision(Precision::Bf16);
        for found in
            on_devices(|device| results(narrow, DType::F32, &moved(&tensors, device), &attend))
        {
            assert!(
                found.iter().zip(&plain).all(|(found, plain)| distance(found, plain) < 1e-2),
                "{size}"
            );
        }
    }
}

#[test]
fn rows_that_share_a_prefix_attend_as_whole_rows_do() {
    let heads = Heads { queries: 4, keys: 2, size: 6 };
    let rotary = Rotary::new(&[0.3], 1.0, 70);
    let rows = [Vec::from_iter(0..60), (0..55).chain(60..75).collect(), (0..9).collect(), vec![75]];
    let lines = rows.concat();
    let bounds = [0, 60, 130, 139, 140];
    let tensors = inputs(&[&[76, heads.projected_width()]], 2.0);
    let attend = |lines: &[u32], kernels: Kernels, x: &[Value]| {
        kernels.attention_with_prefixes(&x[0], (lines, &bounds), heads, &rotary, Default::default())
    };
    assert_matches_reference(&tensors, |kernels, x| attend(&lines, kernels, x));
    let x = [Value::constant(tensors[0].clone())];
    let gather = |x: &Value| Kernels::PLAIN.embedding(x, &lines).unwrap();
    let whole = Kernels::PLAIN.attention(&gather(&x[0]), &bounds, heads, &rotary).unwrap();
    let shared = gather(&attend(&lines, Kernels::FUSED, &x).unwrap());
    assert_close(&entries(shared.tensor()), &entries(whole.tensor()), "rows");
    assert!(attend(&Vec::from_iter(lines.iter().rev().copied()), Kernels::FUSED, &x).is_err());
}

#[test]
fn packed_weights_give_the_products_and_capped_losses_of_the_reference() {
    let run = |kernels: Kernels, device: &Device| {
        let x = moved(&inputs(&[&[101, 33], &[801, 33], &[801]], 1.0), device);
        let packed = kernels.pack(&x[1]).unwrap();
        let losses = kernels.packed_losses(&x[0], &packed, &ids(101, 801), Some(2.0));
        let [x, bias] = [&x[0], &x[2]].map(|own| Value::constant(own.clone()));
        let y = kernels.packed_linear(&x, &packed, Some(&bias), Fusion::default());
        [y.map(|y| y.tensor().clone()), losses].map(|own| entries(&own.unwrap()))
    };
    let fused = |device: &Device| run(Kernels::FUSED, device);
    for found in on_devices(fused).iter().chain([&fused(&Device::Cpu)]) {
        for (found, plain) in found.iter().zip(run(Kernels::PLAIN, &Device::Cpu)) {
            assert_close(found, &plain, "packed");
        }
    }
}

#[test]
fn token_losses_match_the_reference() {
    for (tokens, width, vocabulary, spread) in
        [(1, 1, 1, 1.0), (1101, 9, 37, 1.0), (13, 300, 1601, 3.0)]
    {
        let (hidden, head) =
            (random(&[tokens, width], spread, 1), random(&[vocabulary, width], spread, 2));
        let targets = ids(tokens, vocabulary);
        let losses = |kernels: Kernels, dtype, device: &Device| {
            let [hidden, head] = [&hidden, &head]
                .map(|tensor| tensor.to_dtype(dtype).unwrap().to_device(device).unwrap());
            entries(&kernels.token_losses(&hidden, &head, &targets).unwrap())
        };
        let fused = |device: &Device| losses(Kernels::FUSED, DType::F32, device);
        for found in on_devices(fused).iter().chain([&fused(&Device::Cpu)]) {
            assert_close(found, &losses(Kernels::PLAIN, DType::F64, &Device::Cpu), "losses");
        }
    }
}

#[test]
fn weighted_loss_matches_the_reference_with_and_without_a_teacher() {
    for (tokens, width, vocabulary) in [(2, 1, 5), (1200, 9, 37), (13, 70, 801)] {
        let tensors = inputs(&[&[tokens, width], &[vocabulary, width]], 1.0);
        let targets = ids(tokens, vocabulary);
        let pattern = |period: usize| {
            (0..tokens).map(|token| (token % period) as f32 * 0.1).collect::<Vec<_>>()
        };
        let teachers = [vocabulary, vocabulary + 3, vocabulary - 2].into_iter().flat_map(|size| {
            [Divergence::StudentFirst, Divergence::TeacherFirst].map(|way| Some((size, way)))
        });
        for taught in teachers.chain([None]) {
            let loss = |kernels: Kernels, x: &[Value]| {
                let like = |tensor| like(&x[0], tensor);
                let weights = Tensor::new(pattern(3), x[0].tensor().device())?;
                let teacher = taught.map(|(vocabulary, divergence)| Teacher {
                    divergence,
                    hidden: like(random(&[tokens, 11], 1.0, 5)),
                    head: like(random(&[vocabulary, 11], 1.0, 6)),
                    weights: pattern(2),
                });
                kernels.weighted_loss(&x[0], &x[1], &targets, &weights, teacher.as_ref())
            };
            assert_matches_reference(&tensors, loss);
            assert_matches_reference(&tensors, |kernels, x| loss(kernels.with_sparse_losses(), x));
        }
    }
}

#[test]
fn a_gradient_of_another_shape_is_an_error() {
    let x = Value::variable(random(&[3, 5], 1.0, 1));
    assert!(Kernels::FUSED.add(&x, &x).unwrap().backward_from(random(&[2, 5], 1.0, 2)).is_err());
}

#[test]
fn a_loss_with_no_weight_is_zero_and_so_are_its_gradients() {
    let operation = |kernels: Kernels, x: &[Value]| {
        kernels.weighted_loss(&x[0], &x[1], &[1, 2], &Tensor::new(&[0f32; 2], &Device::Cpu)?, None)
    };
    let found = results(Kernels::FUSED, DType::F32, &inputs(&[&[2, 4], &[3, 4]], 1.0), &operation);
    assert_eq!(found.concat(), [0.0; 21]);
}

#[test]
fn a_nan_weight_reaches_the_loss() {
    let hidden = random(&[3, 4], 1.0, 1);
    let mut head = vec![0.5f32; 160];
    head[77] = f32::NAN;
    let tensors =
        [hidden, Tensor::from_vec(head, (40, 4), &Device::Cpu).unwrap(), random(&[3], 1.0, 2)];
    let losses = |device: &Device| {
        let x = moved(&tensors, device);
        let [hidden, head] = [0, 1].map(|index| Value::variable(x[index].clone()));
        let loss = Kernels::FUSED.weighted_loss(&hidden, &head, &[0, 1, 2], &x[2], None).unwrap();
        [
            entries(&Kernels::FUSED.token_losses(&x[0], &x[1], &[0, 1, 2]).unwrap()),
            entries(loss.tensor()),
        ]
        .concat()
    };
    assert!(
        on_devices(losses).concat().iter().chain(&losses(&Device::Cpu)).all(|loss| loss.is_nan())
    );
}

#[test]
fn adamw_matches_the_reference_over_several_steps() {
    let run = |kernels: Kernels, dtype, device: &Device| {
        let draw = |seed| {
            random(&[3, 5471], 1.0, seed).to_dtype(dtype).unwrap().to_device(device).unwrap()
        };
        let (mut weight, scale) = (draw(0), Tensor::new(0.7, device).unwrap());
        let zeros = weight.zeros_like().unwrap();
        let mut moments = Moments::new(&zeros, &zeros).unwrap();
        for number in 1..5 {
            let step = AdamStep {
                number,
                rate: 0.1,
                betas: (0.9, 0.95),
                epsilon: 1e-3,
                weight_decay: 0.2,
            };
            weight = kernels.adamw(&weight, &draw(number), &scale, &mut moments, &step).unwrap();
        }
        assert!(entries(&zeros).iter().all(|&entry| entry == 0.0));
        entries(&weight)
    };
    let fused = |device: &Device| run(Kernels::FUSED, DType::F32, device);
    for found in on_devices(fused).iter().chain([&fused(&Device::Cpu)]) {
        assert_close(found, &run(Kernels::PLAIN, DType::F64, &Device::Cpu), "weights");
    }
}

#[test]
fn sums_and_inner_products_match_the_reference() {
    let run = |kernels: Kernels, device: &Device| {
        let x = moved(&inputs(&[&[7, 4999], &[7, 4999], &[]], 1.0), device);
        let results = [
            kernels.combine(0.3, &x[0], -2.0, &x[1]),
            kernels.scale(&x[0], &x[2]),
            kernels.dot(&x[0], &x[1]),
        ];
        results.map(|result| entries(&result.unwrap()))
    };
    let fused = |device: &Device| run(Kernels::FUSED, device);
    for found in on_devices(fused).iter().chain([&fused(&Device::Cpu)]) {
        found
            .iter()
            .zip(run(Kernels::PLAIN, &Device::Cpu))
            .for_each(|(found, plain)| assert_close(found, &plain, "sums"));
    }
}

#[test]
fn wrong_shapes_and_ids_are_errors() {
    let x: Vec<_> = inputs(&[&[4, 6], &[5, 7]], 1.0).into_iter().map(Value::constant).collect();
    let message = |result: Result<Value>| result.err().unwrap().to_string();
    assert!(message(Kernels::FUSED.linear(&x[0], &x[1], None)).contains("[5, 7]"));
    assert!(message(Kernels::FUSED.embedding(&x[0], &[4])).contains("token id 4"));
    assert!(message(Kernels::FUSED.mean_pool(&x[0], &[0, 2, 2, 4])).contains("row bounds"));
}

#[test]
fn responses_relu_and_cross_entropy_equal_the_reference() {
    let bounds = [0, 1, 30, 47];
    for width in [1, 19, 64] {
        let tensors = inputs(&[&[47, 2 * width], &[3, 2 * width], &[2 * width]], 1.0);
        assert_matches_reference(&tensors, |kernels, x| {
            kernels.respond(&x[0], &x[1], Some(&x[2]), &bounds)
        });
        let tensors = inputs(&[&[47, 2 * width], &[3, width]], 1.0);
        assert_matches_reference(&tensors, |kernels, x| {
            kernels.respond(&x[0], &x[1], None, &bounds)
        });
        let tensors = inputs(&[&[47, width + 1]], 9.0);
        assert_matches_reference(&tensors, |kernels, x| kernels.activate(&x[0], Activation::Relu));
        assert_matches_reference(&tensors, |kernels, x| {
            kernels.mean_cross_entropy(&x[0], &ids(47, width + 1))
        });
    }
}

#[test]
fn an_lstm_equals_the_reference_also_in_the_state_that_it_leaves() {
    for (rows, steps, width) in [(1, 1, 1), (7, 5, 19), (14, 3, 40)] {
        let (state, lines) = (random(&[rows, 2 * width], 1.0, 9), rows * steps);
        let twice = |kernels: Kernels, x: &[Value]| {
            let (_, next) = kernels.lstm(&x[0], &x[1], x.get(2), &state)?;
            Ok(kernels.lstm(&x[0], &x[1], x.get(2), &next)?.0)
        };
        assert_matches_reference(&inputs(&[&[lines, 4 * width], &[4 * width, width]], 0.5), twice);
        assert_matches_reference(
            &inputs(&[&[lines, 4 * width], &[8 * width, width], &[rows, 4 * width]], 0.5),
            twice,
        );
    }
}

#[test]
fn windows_make_candles_convolution_and_pooling_equals_the_reference() {
    for (height, width, channels, stride) in
        [(1, 1, 1, 1), (7, 4, 3, 1), (7, 4, 19, 2), (6, 6, 8, 2)]
    {
        let plane = Plane { height, width };
        let tensors = inputs(&[&[2 * plane.pixels(), channels], &[5, 9 * channels]], 1.0);
        let convolve = |kernels: Kernels, x: &[Value]| {
            kernels.linear(&kernels.windows(&x[0], plane, stride)?, &x[1], None)
        };
        assert_matches_reference(&tensors, convolve);
        assert_matches_reference(&tensors[..1], |kernels, x| {
            kernels.max_pool(&x[0], plane)?.with_lines(2)
        });

        let planar = |x: &Tensor, shape: [usize; 4]| {
            x.reshape(&shape).unwrap().permute((0, 3, 1, 2)).unwrap().contiguous().unwrap()
        };
        let theirs = planar(&tensors[0], [2, height, width, channels]).conv2d(
            &planar(&tensors[1], [5, 3, 3, channels]),
            1,
            stride,
            1,
            1,
        );
        let ours = convolve(
            Kernels::FUSED,
            &tensors.iter().cloned().map(Value::constant).collect::<Vec<_>>(),
        );
        assert_close(
            &entries(ours.unwrap().tensor()),
            &entries(&theirs.unwrap().permute((0, 2, 3, 1)).unwrap()),
            "convolution",
        );
    }
}

#[test]
fn dropout_drops_each_rows_share_in_its_pattern_and_keeps_the_mean() {
    let (bounds, rows, keys) = ([0, 300, 600], vec![(0.2, 1 << 40), (0.7, 77)], ids(600, 150));
    let ones = Value::constant(Tensor::ones((600, 500), DType::F32, &Device::Cpu).unwrap());
    for (dropped, tolerance) in
        [(Dropped::Entries, 0.005), (Dropped::Columns, 0.07), (Dropped::Lines(keys), 0.12)]
    {
        let apply = |kernels: Kernels, x: &[Value]| {
            kernels.dropout(&x[0], &bounds, rows.clone(), dropped.clone())
        };
        assert_matches_reference(&inputs(&[&[600, 21]], 1.0), apply);
        let lines = apply(Kernels::FUSED, std::slice::from_ref(&ones))
            .unwrap()
            .tensor()
            .to_vec2::<f32>()
            .unwrap();
        for (own, (rate, _)) in lines.chunks(300).zip(&rows) {
            let zeros = own.iter().flatten().filter(|&&entry| entry == 0.0).count();
            assert!((zeros as f32 / 150_000.0 - rate).abs() < tolerance, "{dropped:?}");
            assert!(own.iter().flatten().all(|&entry| entry == 0.0 || entry == 1.0 / (1.0 - rate)));
            assert_eq!(own.iter().all(|line| *line == own[0]), matches!(dropped, Dropped::Columns));
            let by_key = own[..150] == own[150..]
                && own.iter().all(|line| line.iter().all(|&entry| entry == line[0]));
            assert_eq!(by_key, matches!(dropped, Dropped::Lines(_)));
        }
    }
}

#[test]
fn mean_squares_equal_the_reference() {
    for changes in [false, true] {
        assert_matches_reference(&inputs(&[&[12, 19]], 3.0), |kernels, x| {
            kernels.mean_square(&x[0], &[0.5, 4.0, 0.0], changes)
        });
    }
}
