//! Seeded initialization. candle's own CPU generator cannot be seeded.

use candle_core::{Device, Result, Tensor};
use rand::Rng;
use rand_distr::StandardNormal;

/// An f32 tensor of normal draws with mean 0, the same on every device.
pub fn normal(
    shape: &[usize],
    deviation: f64,
    rng: &mut impl Rng,
    device: &Device,
) -> Result<Tensor> {
    let draws = rng.sample_iter::<f32, _>(StandardNormal).take(shape.iter().product());
    Tensor::from_vec(draws.map(|draw| draw * deviation as f32).collect(), shape, device)
}
