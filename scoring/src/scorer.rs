//! The seam through which a method scores rows.

use tokensift_lm::{Batch, Result};

/// What a [`Scorer`] makes of a batch.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Scores {
    /// One per row.
    pub rows: Vec<f64>,
    /// One per token, if the method has them.
    pub tokens: Option<Vec<f64>>,
}

impl Scores {
    /// Scores for rows alone.
    pub fn of_rows(rows: Vec<f64>) -> Self {
        Self { rows, tokens: None }
    }

    /// Scores for tokens. A row's score is the mean over its predicted tokens.
    pub fn of_tokens(batch: &Batch, tokens: Vec<f64>) -> Self {
        Self { rows: batch.row_means(&tokens), tokens: Some(tokens) }
    }
}

/// Rows in, scores out. A row's score does not depend on the rest of its batch.
pub trait Scorer {
    /// Scores a batch of any size.
    fn score(&self, batch: &Batch) -> Result<Scores>;
}
