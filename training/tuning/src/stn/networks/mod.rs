//! The paper's two models, and our transformer.

mod augment;
mod cnn;
mod lstm;
mod texts;
mod transformer;

use candle_core::{DType, Device, Result, Tensor};
use tokensift_bilevel::{Params, normal};
use tokensift_datasets::generator;

use super::Size;
use super::network::ForwardPass;

pub use self::cnn::Cnn;
pub use self::lstm::Lstm;
pub use self::texts::Texts;
pub use self::transformer::Transformer;

/// The splits of a data set.
#[derive(Clone, Debug)]
pub struct Splits<T> {
    /// For the weights.
    pub training: T,
    /// For the hyperparameters.
    pub validation: T,
    /// For the final evaluation alone.
    pub test: Option<T>,
}

impl<T> Splits<T> {
    fn all(&self) -> impl Iterator<Item = &T> {
        [&self.training, &self.validation].into_iter().chain(&self.test)
    }

    fn for_batch(&self, pass: &ForwardPass) -> &T {
        if pass.values.is_some() { &self.training } else { &self.validation }
    }
}

/// One matrix of a network.
struct Layer {
    name: String,
    shape: [usize; 2],
    has_bias: bool,
    /// The standard deviation of its initial entries.
    deviation: f64,
    /// The rows that it is multiplied with for one example.
    lines: usize,
}

fn initialize(layers: &[Layer], seed: u64, device: &Device) -> Result<Params> {
    let mut weights = Params::default();
    for Layer { name, shape, has_bias, deviation, .. } in layers {
        let weight = normal(shape, *deviation, &mut generator(seed, name, &[]), device)?;
        weights.set(&format!("{name}.weight"), weight);
        if *has_bias {
            weights.set(&format!("{name}.bias"), Tensor::zeros(shape[0], DType::F32, device)?);
        }
    }
    Ok(weights)
}

/// The size of a network of `layers`, all of which respond, with batches of `examples`.
fn size(layers: &[Layer], examples: usize, tokens: usize, epoch_steps: u64, lr: f64) -> Size {
    let entries = |layer: &Layer| layer.shape[0] * layer.shape[1];
    let biases = |layer: &Layer| usize::from(layer.has_bias) * layer.shape[0];
    let parameters = layers.iter().map(|layer| entries(layer) + biases(layer)).sum();
    let products: usize = layers.iter().map(|layer| entries(layer) * layer.lines).sum();
    let flops = 2.0 * products as f64 * examples as f64;
    let responsive_flops = 2.0 * flops;
    Size {
        examples,
        tokens,
        epoch_steps,
        flops,
        responsive_flops,
        table_flops: 0.0,
        parameters,
        lr,
        weight_decay: 0.0,
    }
}
