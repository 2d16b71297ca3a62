//! Holds each kernel's result and gradients to its reference implementation, in f64 on the CPU, and
//! times it at a model's sizes.

use anyhow::Result;
use candle_core::{DType, Device, Tensor};
use tokensift_bilevel::normal;
use tokensift_datasets::generator;
use tokensift_kernels::{
    Activation, AdamStep, AttentionOptions, Divergence, Dropped, Fusion, Group, Heads, Kernels,
    Moments, Precision, Rotary, Teacher, Value, to_host,
};

use super::{Diagnosis, Measured, relative_error, time};
use crate::engine::Engine;

/// The sizes of one layer, and a batch.
struct Sizes {
    bounds: Vec<usize>,
    width: usize,
    vocabulary: usize,
    rotary: Rotary,
}

impl Sizes {
    fn new(lengths: &[usize], width: usize, vocabulary: usize) -> Self {
        let bounds = (0..=lengths.len()).map(|rows| lengths[..rows].iter().sum()).collect();
        Self { bounds, width, vocabulary, rotary: Rotary::new(&[1.0, 0.3, 0.1, 0.03], 1.0, 1024) }
    }

    fn tokens(&self) -> usize {
        self.bounds[self.bounds.len() - 1]
    }

    fn ids(&self) -> Vec<u32> {
        (0..self.tokens()).map(|token| (token * token % self.vocabulary) as u32).collect()
    }

    /// Lines of so many widths, one for each token.
    fn lines(&self, widths: usize) -> Vec<usize> {
        vec![self.tokens(), widths * self.width]
    }

    fn head(&self) -> Vec<usize> {
        vec![self.vocabulary, self.width]
    }
}

type Operation = Box<dyn Fn(Kernels, &[Value]) -> candle_core::Result<Value>>;

struct Case {
    name: &'static str,
    shapes: Vec<Vec<usize>>,
    operation: Operation,
    /// Of its products, with those of its backward pass. Only a case with products has a precision.
    flops: Option<usize>,
    has_gradients: bool,
}

fn case(
    name: &'static str,
    shapes: impl Into<Vec<Vec<usize>>>,
    operation: impl Fn(Kernels, &[Value]) -> candle_core::Result<Value> + 'static,
) -> Case {
    Case {
        name,
        shapes: shapes.into(),
        operation: Box::new(operation),
        flops: None,
        has_gradients: true,
    }
}

impl Case {
    fn multiplying(self, flops: usize) -> Self {
        Self { flops: Some(flops), ..self }
    }

    fn forward_only(self) -> Self {
        Self { has_gradients: false, ..self }
    }
}

fn attention(
    name: &'static str,
    sizes: &Sizes,
    size: usize,
    group: usize,
    options: AttentionOptions,
) -> Case {
    let heads = Heads { queries: sizes.width / size, keys: sizes.width / size / group, size };
    let bounds = sizes.bounds.clone();
    let rotary = sizes.rotary.clone();
    let squares: usize = bounds.windows(2).map(|row| (row[1] - row[0]).pow(2)).sum();
    let seen = if options.bidirectional { squares } else { squares / 2 };
    let attend = move |kernels: Kernels, x: &[Value]| {
        kernels.attention_with(&x[0], &bounds, heads, &rotary, options)
    };
    case(name, [vec![sizes.tokens(), heads.projected_width()]], attend)
        .multiplying(12 * seen * sizes.width)
}

fn loss(name: &'static str, sizes: &Sizes, has_teacher: bool) -> Case {
    let ids = sizes.ids();
    let weighted = move |kernels: Kernels, x: &[Value]| {
        let weights = Tensor::ones(ids.len(), DType::F32, x[0].tensor().device())?;
        let teacher = Teacher {
            hidden: x[0].tensor().roll(1, 0)?,
            head: x[1].tensor().clone(),
            weights: vec![0.5; ids.len()],
            divergence: Divergence::StudentFirst,
        };
        kernels.weighted_loss(&x[0], &x[1], &ids, &weights, has_teacher.then_some(&teacher))
    };
    let products = 3 + usize::from(has_teacher);
    case(name, [sizes.lines(1), sizes.head()], weighted)
        .multiplying(2 * products * sizes.tokens() * sizes.width * sizes.vocabulary)
}

fn adamw(kernels: Kernels, x: &[Value]) -> candle_core::Result<Value> {
    let [weight, gradient] = [0, 1].map(|index| x[index].tensor());
    let mut moments = Moments::new(gradient, &weight.sqr()?)?;
    let step =
        AdamStep { number: 3, rate: 0.1, betas: (0.9, 0.95), epsilon: 1e-3, weight_decay: 0.1 };
    let scale = kernels.dot(gradient, gradient)?.sqrt()?.recip()?;
    kernels.adamw(weight, gradient, &scale, &mut moments, &step).map(Value::constant)
}

fn cases(sizes: &Sizes) -> Vec<Case> {
    let Sizes { width, vocabulary, .. } = *sizes;
    let tokens = sizes.tokens();
    let lines = |widths| sizes.lines(widths);
    let layer = 2 * tokens * width * 4 * width;
    let causal = AttentionOptions::default();
    let mut bidirectional = causal;
    bidirectional.bidirectional = true;
    let scoring = attention("attention, scoring", sizes, 32, 1, causal);
    let scoring_flops = scoring.flops.unwrap_or(0) / 3;
    let [ids, targets] = [sizes.ids(), sizes.ids()];
    let [pooled, dropped] = [sizes.bounds.clone(), sizes.bounds.clone()];
    let rates = vec![(0.1, 7); sizes.bounds.len() - 1];
    let kept = [Group { places: (0..tokens as u32).collect(), count: tokens * 3 / 5 }];
    vec![
        case("linear", [lines(1), vec![4 * width, width], vec![4 * width]], |kernels, x| {
            kernels.linear(&x[0], &x[1], Some(&x[2]))
        })
        .multiplying(3 * layer),
        case(
            "SwiGLU, linear and residual",
            [lines(8), vec![width, 4 * width], lines(1)],
            |kernels, x| {
                kernels.linear_with(
                    &x[0],
                    &x[1],
                    None,
                    Fusion::default().after(Activation::Silu, true).onto(&x[2]),
                )
            },
        )
        .multiplying(3 * layer),
        attention("attention, heads of 32", sizes, 32, 1, causal),
        attention("attention, grouped heads of 64", sizes, 64, 2, causal),
        attention("attention, bidirectional heads of 128", sizes, 128, 1, bidirectional),
        attention("attention, heads of 256", sizes, 256, 1, causal),
        scoring.multiplying(scoring_flops).forward_only(),
        loss("output layer and loss", sizes, false),
        loss("the same with a teacher", sizes, true),
        case("per-token losses", [lines(1), sizes.head()], move |kernels, x| {
            kernels.token_losses(x[0].tensor(), x[1].tensor(), &targets).map(Value::constant)
        })
        .multiplying(2 * tokens * width * vocabulary)
        .forward_only(),
        case("LayerNorm", [lines(1), vec![width], vec![width]], |kernels, x| {
            kernels.layer_norm(&x[0], &x[1], &x[2], 1e-5)
        }),
        case("RMSNorm", [lines(1), vec![width]], |kernels, x| kernels.rms_norm(&x[0], &x[1], 1e-5)),
        case("GELU", [lines(4)], |kernels, x| kernels.activate(&x[0], Activation::Gelu)),
        case("sum", [lines(1), lines(1)], |kernels, x| kernels.add(&x[0], &x[1])),
        case("embedding", [sizes.head()], move |kernels, x| kernels.embedding(&x[0], &ids)),
        case("mean pooling", [lines(1)], move |kernels, x| kernels.mean_pool(&x[0], &pooled)),
        case("dropout", [lines(1)], move |kernels, x| {
            kernels.dropout(&x[0], &dropped, rates.clone(), Dropped::Entries)
        }),
        case("top-k", [vec![tokens]], move |kernels, x| {
            kernels.top_k(x[0].tensor(), &kept).map(Value::constant)
        })
        .forward_only(),
        case("gradient norm and AdamW", [sizes.head(), sizes.head()], adamw).forward_only(),
    ]
}

impl Case {
    /// The result, and the gradients of half its squared norm.
    fn run(&self, kernels: Kernels, inputs: &[Tensor]) -> Result<Vec<Tensor>> {
        let bind = if self.has_gradients { Value::variable } else { Value::constant };
        let inputs = Vec::from_iter(inputs.iter().cloned().map(bind));
        let output = (self.operation)(kernels, &inputs)?;
        let mut gradients = output.backward_from(output.tensor().clone())?;
        let gradients = inputs.iter().filter_map(|input| gradients.take(input));
        Ok([output.tensor().clone()].into_iter().chain(gradients).collect())
    }

    fn error(&self, kernels: Kernels, device: &Device) -> Result<f64> {
        let rng = &mut generator(0, self.name, &[]);
        let inputs = self.shapes.iter().map(|shape| normal(shape, 0.5, rng, &Device::Cpu));
        let inputs = inputs.collect::<Result<Vec<_>, _>>()?;
        let results = |kernels: Kernels, dtype: DType, device: &Device| -> Result<Vec<Vec<f64>>> {
            let moved = inputs.iter().map(|input| input.to_dtype(dtype)?.to_device(device));
            let results = self.run(kernels, &moved.collect::<Result<Vec<_>, _>>()?)?;
            results.iter().map(|result| Ok(to_host(&[result])?)).collect()
        };
        let found = results(kernels, DType::F32, device)?;
        let expected = results(Kernels::PLAIN, DType::F64, &Device::Cpu)?;
        anyhow::ensure!(found.len() == expected.len(), "a gradient is missing");
        Ok(found
            .iter()
            .zip(&expected)
            .map(|(found, expected)| relative_error(found, expected))
            .fold(0.0, f64::max))
    }

    fn timed(&self, kernels: Kernels, device: &Device, error: f64) -> Result<Measured> {
        let inputs = self.shapes.iter().map(|shape| Tensor::randn(0f32, 0.5, &shape[..], device));
        let inputs = inputs.collect::<Result<Vec<_>, _>>()?;
        let mut entries = 0;
        let seconds = time(device, || {
            entries =
                self.run(kernels, &inputs)?.iter().chain(&inputs).map(Tensor::elem_count).sum();
            Ok(())
        })?;
        let bytes = self.flops.is_none().then_some((entries * size_of::<f32>()) as f64);
        Ok(Measured { error, seconds, flops: self.flops.map(|flops| flops as f64), bytes })
    }
}

pub(super) fn check(
    engine: &Engine,
    precisions: &[Precision],
    diagnosis: &mut Diagnosis,
) -> Result<()> {
    let device = &engine.device;
    // Rows that end within tiles, and between them.
    let small = cases(&Sizes::new(&[1, 64, 135], 256, 1001));
    let large = cases(&match device.is_cpu() {
        true => Sizes::new(&[1024], 256, 4096),
        false => Sizes::new(&[1024; 8], 1024, 50_304),
    });
    let progress = engine.progress("kernels", small.len() as u64);
    for (small, large) in small.iter().zip(&large) {
        for &precision in precisions {
            let tolerance = match precision {
                Precision::F32 => 2e-5,
                _ if small.flops.is_none() => continue,
                Precision::Int8 if small.has_gradients => continue,
                _ => 3e-2,
            };
            engine.cancellation.check()?;
            let kernels = Kernels::FUSED.with_precision(precision);
            let measured =
                small.error(kernels, device).and_then(|error| large.timed(kernels, device, error));
            diagnosis.add(small.name, precision, tolerance, measured);
        }
        progress.advance(1);
    }
    Ok(())
}
