//! A model's loss as a score, alone or above a reference's.

use tokensift_lm::{Batch, Model, Result};

use crate::{Scorer, Scores};

/// Scores each token by its loss, or by its excess loss if there is a reference.
pub struct LossScorer {
    model: Model,
    reference: Option<Model>,
}

impl LossScorer {
    /// The loss under `model`, minus that under `reference`.
    pub fn new(model: Model, reference: Option<Model>) -> Self {
        Self { model, reference }
    }
}

impl Scorer for LossScorer {
    fn score(&self, batch: &Batch) -> Result<Scores> {
        let losses = self.model.token_losses(batch)?;
        Ok(Scores::of_tokens(
            batch,
            match &self.reference {
                Some(reference) => excess(&losses, reference, batch)?,
                None => losses,
            },
        ))
    }
}

/// `losses` minus the losses under `reference`: how much there is to learn from each token.
pub(crate) fn excess(losses: &[f64], reference: &Model, batch: &Batch) -> Result<Vec<f64>> {
    let floor = reference.token_losses(batch)?;
    if let Some((_, &id)) = batch
        .rows()
        .zip(batch.ids())
        .find(|(row, _)| !floor[row.clone()].iter().sum::<f64>().is_finite())
    {
        return Err(tokensift_lm::Error::NotFinite(id));
    }
    Ok(losses.iter().zip(floor).map(|(loss, floor)| loss - floor).collect())
}
