//! The paper's two models, and our transformer.

mod augment;
mod cnn;
mod lstm;
mod texts;
mod transformer;

use candle_core::{DType, Device, Result, Tensor};
use tokensift_bilevel::{Params, normal};
use tokensift_datasets::generator;

pub use self::cnn::Cnn;
pub use self::lstm::Lstm;
pub use self::texts::Texts;
pub use self::transformer::Transformer;

/// The sets that a network sees.
#[derive(Clone, Debug)]
pub struct Splits<T> {
    /// For the weights.
    pub training: T,
    /// For the hyperparameters.
    pub validation: T,
    /// For the final figures alone.
    pub test: Option<T>,
}

impl<T> Splits<T> {
    fn for_pass(&self, pass: &super::network::Pass) -> &T {
        if pass.values.is_some() { &self.training } else { &self.validation }
    }
}

/// One matrix of a network.
struct Layer {
    name: String,
    shape: [usize; 2],
    has_bias: bool,
    /// Of its first entries.
    deviation: f64,
    /// The lines that it is multiplied with for one example.
    lines: usize,
}

fn drawn(layers: &[Layer], seed: u64, device: &Device) -> Result<Params> {
    let mut weights = Params::default();
    for Layer { name, shape, has_bias, deviation, .. } in layers {
        weights.set(
            &format!("{name}.weight"),
            normal(shape, *deviation, &mut generator(seed, name, &[]), device)?,
        );
        if *has_bias {
            weights.set(&format!("{name}.bias"), Tensor::zeros(shape[0], DType::F32, device)?);
        }
    }
    Ok(weights)
}

/// The FLOPs of one example's forward pass, and the parameters.
fn cost(layers: &[Layer]) -> (f64, usize) {
    let entries = |layer: &Layer| layer.shape[0] * layer.shape[1];
    let flops = layers.iter().map(|layer| 2.0 * (entries(layer) * layer.lines) as f64).sum();
    (
        flops,
        layers
            .iter()
            .map(|layer| entries(layer) + usize::from(layer.has_bias) * layer.shape[0])
            .sum(),
    )
}
