//! Directional derivatives by central differences, and the linear solver built on them.

use candle_core::Error;

use crate::Params;

/// The step as a share of ‖θ‖. In f32 a longer one meets curvature, and a shorter one rounding.
const RELATIVE_STEP: f64 = 1e-4;

/// Two points on either side of θ along a direction z.
///
/// Differencing a function's values at them gives its slope along z, and differencing its
/// gradients gives its Hessian times z. Neither needs a second derivative.
pub struct Probe {
    ahead: Params,
    behind: Params,
    /// What a difference is multiplied by.
    scale: f64,
}

impl Probe {
    /// Steps from `at` along `direction`, which may be of any length, zero too.
    pub fn new(at: &Params, direction: &Params) -> Result<Self, Error> {
        let length = direction.norm()?;
        let step = if length == 0.0 { 1.0 } else { RELATIVE_STEP * at.norm()?.max(1.0) / length };
        let (ahead, behind) =
            (at.combine(1.0, direction, step)?, at.combine(1.0, direction, -step)?);
        Ok(Self { ahead, behind, scale: 0.5 / step })
    }

    /// ∇fᵢ·z for each of the values fᵢ that `values` returns.
    pub fn slopes<E>(
        &self,
        values: impl Fn(&Params) -> Result<Vec<f64>, E>,
    ) -> Result<Vec<f64>, E> {
        let pairs = values(&self.ahead)?.into_iter().zip(values(&self.behind)?);
        Ok(pairs.map(|(ahead, behind)| (ahead - behind) * self.scale).collect())
    }

    /// ∇²f z, where `gradient` returns ∇f.
    pub fn hessian_product<E: From<Error>>(
        &self,
        gradient: impl Fn(&Params) -> Result<Params, E>,
    ) -> Result<Params, E> {
        Ok(gradient(&self.ahead)?.combine(self.scale, &gradient(&self.behind)?, -self.scale)?)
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
