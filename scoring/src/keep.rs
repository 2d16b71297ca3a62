//! Keeps the best share of a batch's tokens.

use candle_core::Tensor;
use serde::Serialize;
use tokensift_datasets::share_of;
use tokensift_kernels::{Group, Kernels};
use tokensift_lm::{Batch, Result};

/// Among which tokens the share is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    /// All of a step's rows together, so that good rows keep more than poor ones.
    Batch,
    /// Each row by itself.
    Row,
}

/// How many tokens a mask keeps.
#[derive(Clone, Copy, Debug)]
pub struct Keep {
    /// The share of the predicted tokens. The count is rounded, and at least one.
    pub fraction: f64,
    /// Among which tokens.
    pub scope: Scope,
}

impl Keep {
    /// Marks the predicted tokens with the highest `scores` by ones. Of equal ones the earlier wins.
    pub fn top(self, batch: &Batch, scores: &Tensor) -> Result<Tensor> {
        let rows = batch.rows().map(|row| batch.predicted_in(row).map(|token| token as u32));
        let groups: Vec<Vec<u32>> = match self.scope {
            Scope::Batch => vec![rows.flatten().collect()],
            Scope::Row => rows.map(Iterator::collect).collect(),
        };
        let group = |places: Vec<u32>| Group {
            count: share_of(places.len() as u64, self.fraction) as usize,
            places,
        };
        let groups: Vec<_> =
            groups.into_iter().filter(|places| !places.is_empty()).map(group).collect();
        Ok(Kernels::FUSED.top_k(scores, &groups)?)
    }
}
