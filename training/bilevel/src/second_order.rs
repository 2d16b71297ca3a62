//! Directional derivatives by central differences, and the linear solver built on them.

use candle_core::{Error, Tensor};

use crate::Params;

/// Two points on either side of θ along a direction z.
///
/// Differencing a function's values at them gives its derivative along z, and differencing its
/// gradients gives the Hessian-vector product with z. Neither needs a second derivative.
pub struct CentralDifference {
    plus: Params,
    minus: Params,
    /// What a difference is multiplied by.
    scale: Tensor,
}

impl CentralDifference {
    /// The default step, as a share of ‖θ‖. In f32 a longer one meets curvature, and a shorter one rounding.
    pub const RELATIVE_STEP: f64 = 1e-4;

    /// Steps from `at` along `direction`, which may be of any length, zero too.
    pub fn new(at: &Params, direction: &Params) -> Result<Self, Error> {
        Self::with_step(at, direction, Self::RELATIVE_STEP)
    }

    /// The same with another `relative` step.
    pub fn with_step(at: &Params, direction: &Params, relative: f64) -> Result<Self, Error> {
        let length = direction.norm()?;
        let step = ((at.norm()?.maximum(1f64)? * relative)? / &length)?;
        let step = length.eq(0f64)?.where_cond(&length.ones_like()?, &step)?;
        let shift = direction.times(&step)?;
        let (plus, minus) = (at.combine(1.0, &shift, 1.0)?, at.combine(1.0, &shift, -1.0)?);
        Ok(Self { plus, minus, scale: (0.5 / step)? })
    }

    /// ∇fᵢ·z for each of the values fᵢ that `values` returns in f64.
    pub fn slopes<E: From<Error>>(
        &self,
        values: impl Fn(&Params) -> Result<Tensor, E>,
    ) -> Result<Tensor, E> {
        Ok((values(&self.plus)? - values(&self.minus)?)?.broadcast_mul(&self.scale)?)
    }

    /// ∇²f z, where `gradient` returns ∇f.
    pub fn hessian_product<E: From<Error>>(
        &self,
        gradient: impl Fn(&Params) -> Result<Params, E>,
    ) -> Result<Params, E> {
        let difference = gradient(&self.plus)?.combine(1.0, &gradient(&self.minus)?, -1.0)?;
        Ok(difference.times(&self.scale)?)
    }
}

/// Gradient descent for the linear system H z = `target` (Algorithm 2 of BLISS).
///
/// It starts from zero, so the first of its `steps` needs no product with H.
pub fn gdls<E: From<Error>>(
    rate: f64,
    steps: usize,
    target: &Params,
    hessian_product: impl Fn(&Params) -> Result<Params, E>,
) -> Result<Params, E> {
    let mut z = target.scale(if steps == 0 { 0.0 } else { rate })?;
    for _ in 1..steps {
        let residual = hessian_product(&z)?.combine(1.0, target, -1.0)?;
        z = z.combine(1.0, &residual, -rate)?;
    }
    Ok(z)
}
