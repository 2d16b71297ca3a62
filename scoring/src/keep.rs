//! Keeps the best share of a batch's tokens.

use serde::Serialize;
use tokensift_datasets::share_of;
use tokensift_lm::Batch;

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
    /// Marks the predicted tokens with the highest `scores`. Of equal ones the earlier wins.
    pub fn top(self, batch: &Batch, scores: &[f64]) -> Vec<bool> {
        let rows = batch.rows().map(|row| batch.predicted_in(row));
        let groups: Vec<Vec<usize>> = match self.scope {
            Scope::Batch => vec![rows.flatten().collect()],
            Scope::Row => rows.map(Iterator::collect).collect(),
        };
        let mut kept = vec![false; scores.len()];
        for mut tokens in groups.into_iter().filter(|tokens| !tokens.is_empty()) {
            let count = share_of(tokens.len() as u64, self.fraction) as usize;
            tokens.select_nth_unstable_by(count - 1, |&a, &b| {
                scores[b].total_cmp(&scores[a]).then(a.cmp(&b))
            });
            tokens[..count].iter().for_each(|&token| kept[token] = true);
        }
        kept
    }
}
