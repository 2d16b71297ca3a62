//! Rows laid end to end.

use std::ops::Range;

use tokensift_datasets::Row;

/// Some rows without padding.
#[derive(Clone, Debug)]
pub struct Batch {
    ids: Vec<u64>,
    tokens: Vec<u32>,
    bounds: Vec<usize>,
    predicted: Vec<bool>,
    /// Empty unless the rows come with scores.
    token_scores: Vec<f32>,
}

impl Batch {
    /// Joins `rows`.
    pub fn new(rows: &[Row]) -> Self {
        let mut batch = Self {
            ids: Vec::new(),
            tokens: Vec::new(),
            bounds: vec![0],
            predicted: Vec::new(),
            token_scores: Vec::new(),
        };
        for row in rows {
            batch.ids.push(row.id);
            batch.tokens.extend_from_slice(&row.tokens);
            batch.bounds.push(batch.tokens.len());
            let kept = |at| row.loss_mask.as_ref().is_none_or(|mask| mask.get(at) == Some(&true));
            batch.predicted.extend((0..row.tokens.len()).map(|at| at > 0 && kept(at)));
            batch.token_scores.extend(row.token_scores.iter().flatten());
        }
        batch
    }

    /// Each row's `row_id`.
    pub fn ids(&self) -> &[u64] {
        &self.ids
    }

    /// All tokens.
    pub fn tokens(&self) -> &[u32] {
        &self.tokens
    }

    /// Where each row starts, and where the last one ends.
    pub fn bounds(&self) -> &[usize] {
        &self.bounds
    }

    /// Each row's place among the tokens.
    pub fn rows(&self) -> impl ExactSizeIterator<Item = Range<usize>> + Clone + '_ {
        self.bounds.windows(2).map(|row| row[0]..row[1])
    }

    /// Which tokens bear a loss: those that their row's mask keeps, but never the first of a row.
    pub fn predicted(&self) -> &[bool] {
        &self.predicted
    }

    /// The stored score of each token, if all rows came with theirs.
    pub fn token_scores(&self) -> Option<&[f32]> {
        (self.token_scores.len() == self.tokens.len()).then_some(&self.token_scores)
    }

    /// The places of the predicted tokens in `row`, which is one of [`Batch::rows`].
    pub fn predicted_in(&self, row: Range<usize>) -> impl Iterator<Item = usize> + Clone + '_ {
        row.filter(|&token| self.predicted[token])
    }

    /// The mean of `values` over each row's predicted tokens, or 0 for a row with none.
    pub fn row_means(&self, values: &[f64]) -> Vec<f64> {
        let mean = |row| {
            let tokens = self.predicted_in(row);
            tokens.clone().map(|token| values[token]).sum::<f64>() / tokens.count().max(1) as f64
        };
        self.rows().map(mean).collect()
    }

    /// The token weights under which a loss is Σᵢ `row_weights[i]` · (the mean loss of row i).
    pub fn spread(&self, row_weights: &[f64]) -> Vec<f32> {
        let spread = |(row, weight): (Range<usize>, &f64)| {
            let share = (weight / self.predicted_in(row.clone()).count().max(1) as f64) as f32;
            row.map(move |token| if self.predicted[token] { share } else { 0.0 })
        };
        self.rows().zip(row_weights).flat_map(spread).collect()
    }

    /// The token weights under which a loss is the mean over the tokens that are `kept`.
    pub fn mean_weights(kept: &[bool]) -> Vec<f32> {
        let share = 1.0 / kept.iter().filter(|&&kept| kept).count() as f32;
        kept.iter().map(|&kept| if kept { share } else { 0.0 }).collect()
    }

    /// Cuts between rows into pieces of at most `most` tokens, or of one row if that is longer.
    /// Each comes with its place among this batch's tokens.
    pub fn pieces(&self, most: usize) -> impl Iterator<Item = (Range<usize>, Self)> + '_ {
        let mut first = 0;
        std::iter::from_fn(move || {
            let start = self.bounds[first];
            let fitting = self.bounds[first + 1..].partition_point(|&end| end - start <= most);
            let rows = first..first + fitting.max(1);
            let place = start..*self.bounds.get(rows.end)?;
            first = rows.end;
            let bounds =
                self.bounds[rows.start..=rows.end].iter().map(|bound| bound - start).collect();
            let piece = Self {
                ids: self.ids[rows].into(),
                tokens: self.tokens[place.clone()].into(),
                bounds,
                predicted: self.predicted[place.clone()].into(),
                token_scores: self
                    .token_scores()
                    .map_or(Vec::new(), |all| all[place.clone()].into()),
            };
            Some((place, piece))
        })
    }
}
