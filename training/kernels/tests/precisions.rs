//! Products in bf16 and int8, against f64 products of the numbers that they round to.

use candle_core::{DType, Device, Tensor};
use rand::{Rng, SeedableRng};
use tokensift_kernels::{
    AttentionOptions, Heads, Kernels, Precision, Rotary, Value, simulate_device, to_host,
};

const SHAPES: [(usize, usize, usize); 5] =
    [(1, 2, 1), (5, 3, 17), (7, 34, 64), (97, 257, 131), (200, 1030, 70)];

fn matrix(rows: usize, cols: usize, seed: u64) -> Vec<Vec<f32>> {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
    (0..rows)
        .map(|row| (0..cols).map(|_| rng.random_range(-1.0..2.0) * (1 + row % 5) as f32).collect())
        .collect()
}

fn tensor(rows: &[Vec<f32>]) -> Tensor {
    Tensor::new(rows.to_vec(), &Device::Cpu).unwrap()
}

fn linear(precision: Precision, x: &Tensor, weight: &Tensor, bias: Option<&Tensor>) -> Tensor {
    let constant = |tensor: &Tensor| Value::constant(tensor.clone());
    let kernels = Kernels::FUSED.with_precision(precision);
    kernels
        .linear(&constant(x), &constant(weight), bias.map(constant).as_ref())
        .unwrap()
        .tensor()
        .clone()
}

fn exact(x: &Tensor, weight: &Tensor) -> Tensor {
    let [x, weight] = [x, weight].map(|tensor| tensor.to_dtype(DType::F64).unwrap());
    x.matmul(&weight.t().unwrap()).unwrap()
}

/// The largest difference, as a share of the largest entry.
fn error(found: &Tensor, expected: &Tensor) -> f64 {
    let [found, expected] = [found, expected].map(|tensor| to_host(&[tensor]).unwrap());
    assert!(found.len() == expected.len() && found.iter().all(|entry| entry.is_finite()));
    let worst = found.iter().zip(&expected).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max);
    worst / expected.iter().fold(0.0, |top: f64, entry| top.max(entry.abs()))
}

/// Each row on a grid: of 256 points from its least entry to its greatest, or of 253 around zero
/// that also span the sum of each pair.
fn on_grid(rows: &[Vec<f32>], symmetric: bool) -> Tensor {
    let round = |row: &Vec<f32>| {
        let (low, high) =
            row.iter().fold((f32::MAX, f32::MIN), |(low, high), &x| (low.min(x), high.max(x)));
        let sums = row.chunks(2).map(|pair| pair.iter().sum::<f32>().abs());
        let widest = sums.fold(high.max(-low), f32::max);
        let (zero, step) =
            if symmetric { (0.0, widest / 126.0) } else { (low, (high - low) / 255.0) };
        row.iter().map(|x| zero + ((x - zero) * step.recip()).round_ties_even() * step).collect()
    };
    tensor(&rows.iter().map(round).collect::<Vec<_>>())
}

fn has_bf16() -> bool {
    #[cfg(target_arch = "x86_64")]
    return tokensift_kernels::instruction_set() == "avx512"
        && is_x86_feature_detected!("avx512bf16");
    #[cfg(not(target_arch = "x86_64"))]
    false
}

#[test]
fn int8_is_the_exact_product_of_the_rounded_numbers() {
    for (tokens, inner, outer) in SHAPES {
        let (x, weight, bias) = (
            matrix(tokens, inner, 1),
            matrix(outer, inner, 2),
            tensor(&matrix(1, outer, 3)).squeeze(0).unwrap(),
        );
        let found = linear(Precision::Int8, &tensor(&x), &tensor(&weight), Some(&bias));
        let expected = exact(&on_grid(&x, false), &on_grid(&weight, true));
        assert!(error(&found.broadcast_sub(&bias).unwrap(), &expected) < 1e-5);
        let rounding = error(&expected, &exact(&tensor(&x), &tensor(&weight)));
        assert!(inner < 30 || (1e-4..1e-2).contains(&rounding), "{rounding}");
    }
}

#[test]
fn int8_does_not_saturate_on_the_largest_bytes() {
    let x = [vec![1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 0.0]];
    let weight = [[3.0; 8], [-3.0; 8], [126.0, 0.0, 0.0, -126.0, 126.0, -126.0, 2.0, 124.0]];
    let found = linear(Precision::Int8, &tensor(&x), &tensor(&weight.map(Vec::from)), None);
    assert!(error(&found, &tensor(&[vec![21.0, -21.0, 2.0]])) < 1e-6, "{found}");
}

#[test]
fn bf16_is_the_product_of_the_rounded_numbers_or_on_a_cpu_without_it_of_the_unrounded() {
    let round = |tensor: &Tensor| tensor.to_dtype(DType::BF16).unwrap();
    for (tokens, inner, outer) in SHAPES {
        let (x, weight) = (tensor(&matrix(tokens, inner, 1)), tensor(&matrix(outer, inner, 2)));
        let (rounded, product) =
            (exact(&round(&x), &round(&weight)), || linear(Precision::Bf16, &x, &weight, None));
        assert!(
            error(&product(), &if has_bf16() { rounded.clone() } else { exact(&x, &weight) })
                < 1e-5
        );
        let (autocast, _) = simulate_device(product);
        assert!(error(&autocast, &rounded) < 1e-5);
    }
}

#[test]
fn gradients_in_bf16_are_products_of_the_rounded_numbers_too() {
    let round =
        |own: &Tensor| own.to_dtype(if has_bf16() { DType::BF16 } else { DType::F32 }).unwrap();
    for (tokens, inner, outer) in SHAPES.into_iter().chain([(1031, 5, 1027)]) {
        let [x, weight, upstream] = [(tokens, inner, 1), (outer, inner, 2), (tokens, outer, 3)]
            .map(|(rows, cols, seed)| tensor(&matrix(rows, cols, seed)));
        let own = [&x, &weight].map(|own| Value::variable(own.clone()));
        let y =
            Kernels::FUSED.with_precision(Precision::Bf16).linear(&own[0], &own[1], None).unwrap();
        let mut gradients = y.backward_from(upstream.clone()).unwrap();
        let [x, weight, upstream] = [&x, &weight, &upstream].map(round);
        let turned = |own: &Tensor| own.t().unwrap();
        assert!(error(y.tensor(), &exact(&x, &weight)) < 1e-5);
        assert!(
            error(&gradients.take(&own[0]).unwrap(), &exact(&upstream, &turned(&weight))) < 1e-5
        );
        assert!(
            error(&gradients.take(&own[1]).unwrap(), &exact(&turned(&upstream), &turned(&x)))
                < 1e-5
        );
    }
}

fn attend(
    kernels: Kernels,
    x: &[Vec<f32>],
    bounds: &[usize],
    heads: Heads,
    options: AttentionOptions,
) -> Tensor {
    let rotary = Rotary::new(&[0.3][..usize::from(heads.size > 2)], 1.0, x.len());
    let x = Value::constant(tensor(x));
    kernels.attention_with(&x, bounds, heads, &rotary, options).unwrap().tensor().clone()
}

#[test]
fn attention_in_16_bit_integers_is_within_a_thousandth() {
    let int8 = Kernels::FUSED.with_precision(Precision::Int8);
    let bounds = [0, 1, 34, 333];
    for (size, window, bidirectional) in [
        (1, None, false),
        (32, None, false),
        (13, Some(5), false),
        (6, Some(140), false),
        (70, None, true),
    ] {
        let heads = Heads { queries: 4, keys: 2, size };
        let mut options = AttentionOptions::default();
        options.window = window;
        options.bidirectional = bidirectional;
        options.scale = Some(0.1 / (size as f64).sqrt());
        let x = matrix(333, heads.projected_width(), 1);
        let [found, expected] =
            [int8, Kernels::PLAIN].map(|own| attend(own, &x, &bounds, heads, options));
        assert!(
            (1e-5..1e-3).contains(&error(&found, &expected)),
            "{size}: {}",
            error(&found, &expected)
        );
    }
}

#[test]
fn an_attention_sink_does_not_erase_the_other_keys_and_nan_is_not_lost() {
    let int8 = Kernels::FUSED.with_precision(Precision::Int8);
    let heads = Heads { queries: 1, keys: 1, size: 1 };
    // The first key has e¹¹ times the weight of each other one, and the only value of zero.
    let mut x = vec![vec![1.0, 0.0, 1.0]; 2048];
    x[0] = vec![1.0, 11.0, 0.0];
    let last = |x: &[Vec<f32>]| {
        to_host(&[&attend(int8, x, &[0, 2048], heads, Default::default())]).unwrap()[2047]
    };
    assert!((last(&x) * (11f64.exp() + 2047.0) / 2047.0 - 1.0).abs() < 0.07);
    for (token, part) in [(2047, 0), (5, 1), (5, 2)] {
        let mut x = x.clone();
        x[token][part] = f32::NAN;
        assert!(last(&x).is_nan());
    }
}

#[test]
fn narrow_losses_are_those_of_the_narrow_logits() {
    let (hidden, head) = (tensor(&matrix(50, 9, 1)), (tensor(&matrix(1601, 9, 2)) * 0.05).unwrap());
    let targets: Vec<u32> = (0..50).map(|token| token * 33 % 1601).collect();
    for precision in [Precision::Bf16, Precision::Int8] {
        let identity = Tensor::eye(1601, DType::F32, &Device::Cpu).unwrap();
        let expected = Kernels::PLAIN.token_losses(
            &linear(precision, &hidden, &head, None),
            &identity,
            &targets,
        );
        let found = Kernels::FUSED.with_precision(precision).token_losses(&hidden, &head, &targets);
        assert!(error(&found.unwrap(), &expected.unwrap()) < 1e-5);
    }
}

#[test]
fn constant_rows_stay_exact_and_what_is_not_finite_stays_so() {
    let x = tensor(&[
        vec![3.0; 5],
        vec![0.0; 5],
        vec![1.0, f32::NAN, 2.0, 0.0, 0.0],
        vec![f32::INFINITY; 5],
    ]);
    let weight = tensor(&[vec![1.0; 5], vec![0.0; 5], vec![1.0, 1.0, 1.0, f32::NAN, 1.0]]);
    for precision in [Precision::Bf16, Precision::Int8] {
        let found = linear(precision, &x, &weight, None).to_vec2::<f32>().unwrap();
        assert!((found[0][0] - 15.0).abs() < 1e-5 && found[0][1] == 0.0 && found[1][0] == 0.0);
        assert!([found[0][2], found[2][0], found[3][0]].iter().all(|entry| !entry.is_finite()));
    }
}
