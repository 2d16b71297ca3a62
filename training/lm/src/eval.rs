//! A model's loss on held-out rows.

use tokensift_datasets::Rows;

use crate::{Batch, Error, Model, Result};

/// The result of [`evaluate`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Evaluation {
    /// Nats per predicted token.
    pub loss: f64,
    /// The tokens that were predicted: all but the first of each row, and but prompts.
    pub tokens: u64,
}

/// Runs `model` over all `rows`. `progress` is told of each further number of rows and of tokens.
pub fn evaluate(model: &Model, rows: &Rows, progress: &dyn Fn(usize, usize)) -> Result<Evaluation> {
    let (mut total, mut tokens) = (0.0, 0);
    for rows in rows.scan() {
        for (_, batch) in model.passes(&Batch::new(&rows?)) {
            let losses = model.token_losses(&batch)?;
            for (row, &id) in batch.rows().zip(batch.ids()) {
                tokens += batch.predicted_in(row.clone()).count() as u64;
                total += batch.predicted_in(row).map(|token| losses[token]).sum::<f64>();
                if !total.is_finite() {
                    return Err(Error::NotFinite(id));
                }
            }
            progress(batch.ids().len(), batch.tokens().len());
        }
    }
    if tokens == 0 {
        return Err(tokensift_datasets::Error::new(
            rows.artifact().path(),
            "has no token to predict",
        )
        .into());
    }
    Ok(Evaluation { loss: total / tokens as f64, tokens })
}
