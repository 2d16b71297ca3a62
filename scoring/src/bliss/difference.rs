//! Chooses the step of BLISS's finite differences, by holding it to a shorter one.

use tokensift_bilevel::CentralDifference;
use tokensift_datasets::{Rows, Sampler};
use tokensift_kernels::to_host;
use tokensift_lm::{Batch, Model, Result};

use super::BlissSettings;
use super::objective::influences;

/// Each step that is tried is this much shorter than the last.
const SHORTENING: f64 = 4.0;
const TRIES: usize = 6;
/// The relative difference within which two steps agree.
const TOLERANCE: f64 = 0.01;

/// The step of the central differences for one proxy.
///
/// Pretrained weights can have a large norm and a sharply curved loss. The default step is then far
/// too long: for `distilgpt2` the influences are wrong by several times their size.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct DifferenceStep {
    /// As a share of the weights' norm.
    pub relative: f64,
    /// The relative difference between the rows' influences at this step and at a quarter of it.
    pub disagreement: f64,
}

impl DifferenceStep {
    /// The longest step that agrees with the next shorter one, or else the one that comes closest, on a
    /// batch of the `pool` and along the gradient of a batch of the `target`.
    pub fn find(
        proxy: &Model,
        pool: &Rows,
        target: &Rows,
        settings: &BlissSettings,
    ) -> Result<Self> {
        let draw = |rows: &Rows| -> Result<Batch> {
            let mut sampler = Sampler::new(rows, settings.seed, "difference step");
            Ok(Batch::new(&sampler.batch(0, settings.batch_size)?))
        };
        Self::on_batches(proxy, &draw(pool)?, &draw(target)?)
    }

    pub(super) fn on_batches(proxy: &Model, pool: &Batch, target: &Batch) -> Result<Self> {
        let (_, direction) = proxy.mean_gradient(target)?;
        let at = |relative: f64| -> Result<Vec<f64>> {
            Ok(to_host(&[&influences(proxy, pool, &direction, relative)?])?)
        };
        let mut relative = CentralDifference::RELATIVE_STEP;
        let mut best = Self { relative, disagreement: f64::INFINITY };
        let mut longer = at(relative)?;
        for _ in 0..TRIES {
            let shorter = at(relative / SHORTENING)?;
            let gap: f64 = longer.iter().zip(&shorter).map(|(a, b)| (a - b).powi(2)).sum();
            let size: f64 = shorter.iter().map(|influence| influence * influence).sum();
            let disagreement = if gap == 0.0 { 0.0 } else { (gap / size).sqrt() };
            if disagreement < best.disagreement {
                best = Self { relative, disagreement };
            }
            if best.is_reliable() {
                break;
            }
            relative /= SHORTENING;
            longer = shorter;
        }
        Ok(best)
    }

    /// Whether the two steps agree.
    pub fn is_reliable(self) -> bool {
        self.disagreement <= TOLERANCE
    }

    /// Whether the default step has been found too long.
    pub fn is_shortened(self) -> bool {
        self.relative < CentralDifference::RELATIVE_STEP
    }

    /// What the user should hear of it, if anything.
    pub(super) fn remark(self) -> Option<String> {
        let Self { relative, disagreement } = self;
        if !self.is_reliable() {
            let percent = 100.0 * disagreement;
            let found =
                format!("finite differences at two step sizes differ by {percent:.1}% at best");
            return Some(format!(
                "warning: {found}, so influences under this proxy are no more accurate than that"
            ));
        }
        let step = format!("a step of {relative:.1e} of its weights' norm");
        self.is_shortened().then(|| {
            format!("the proxy's loss is sharply curved, so finite differences take {step}")
        })
    }
}
