//! Rows laid end to end.

use std::iter::repeat;
use std::ops::Range;

use candle_core::{DType, Device, Tensor};
use tokensift_datasets::Row;

use crate::Result;

/// Some rows, packed without padding.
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

    pub(crate) fn longest_row(&self) -> usize {
        self.rows().map(|row| row.len()).max().unwrap_or(0)
    }

    /// Which tokens bear a loss: those that their row's mask keeps, but never the first of a row.
    pub fn predicted(&self) -> &[bool] {
        &self.predicted
    }

    /// Whether the mask of any row takes a token out.
    pub(crate) fn has_masked_tokens(&self) -> bool {
        self.rows().any(|row| self.predicted[row].iter().skip(1).any(|&is| !is))
    }

    /// The stored score of each token, if all rows came with theirs.
    pub fn token_scores(&self) -> Option<&[f32]> {
        (self.token_scores.len() == self.tokens.len()).then_some(&self.token_scores)
    }

    /// The places of the predicted tokens in `row`, which is one of [`Batch::rows`].
    pub fn predicted_in(&self, row: Range<usize>) -> impl Iterator<Item = usize> + Clone + '_ {
        row.filter(|&token| self.predicted[token])
    }

    /// [`Batch::predicted`] as ones and zeros in f32.
    pub fn predicted_on(&self, device: &Device) -> Result<Tensor> {
        Ok(Tensor::from_iter(self.predicted.iter().map(|&is| f32::from(u8::from(is))), device)?)
    }

    /// For each token, its row, and its share in the mean over that row's predicted tokens.
    pub(crate) fn row_shares(&self) -> (Vec<u32>, Vec<f64>) {
        let shares = |(row, number): (Range<usize>, u32)| {
            let share = 1.0 / self.predicted_in(row.clone()).count().max(1) as f64;
            row.map(move |token| (number, if self.predicted[token] { share } else { 0.0 }))
        };
        self.rows().zip(0..).flat_map(shares).unzip()
    }

    /// The mean of `values`, in f64, over each row's predicted tokens, or 0 for a row with none.
    pub fn row_means(&self, values: &Tensor) -> Result<Tensor> {
        let device = values.device();
        let shape = (self.ids.len(), self.longest_row());
        if shape.1 == 0 {
            return Ok(Tensor::zeros(shape.0, DType::F64, device)?);
        }
        // Rows are padded with a zero that follows the terms, so that a GPU sums all of them at once.
        let terms =
            (values * Tensor::new(self.row_shares().1, device)?)?.pad_with_zeros(0, 0, 1)?;
        let padded = |row: Range<usize>| row.chain(repeat(self.tokens.len())).take(shape.1);
        let places = Tensor::from_iter(self.rows().flat_map(padded).map(|at| at as u32), device)?;
        Ok(terms.index_select(&places, 0)?.reshape(shape)?.sum(1)?)
    }

    /// The token weights under which a loss is Σᵢ `row_weights[i]` · (the mean loss of row i).
    pub fn spread(&self, row_weights: &Tensor) -> Result<Tensor> {
        let ((rows, shares), device) = (self.row_shares(), row_weights.device());
        let weights = row_weights.index_select(&Tensor::new(rows, device)?, 0)?;
        Ok((weights * Tensor::new(shares, device)?)?.to_dtype(DType::F32)?)
    }

    /// The token weights under which a loss is the mean over the tokens where `kept` is 1.
    pub fn mean_weights(kept: &Tensor) -> Result<Tensor> {
        Ok(kept.broadcast_div(&kept.sum_all()?.maximum(1f32)?)?)
    }

    /// Cuts between rows into micro-batches of at most `most` tokens, or of one row if that is longer.
    /// Each comes with its place among this batch's tokens.
    pub fn pieces(&self, most: usize) -> impl Iterator<Item = (Range<usize>, Self)> + '_ {
        let mut first = 0;
        std::iter::from_fn(move || {
            let start = *self.bounds.get(first)?;
            let fitting = self.bounds[first + 1..].partition_point(|&end| end - start <= most);
            let rows = first..first + fitting.max(1);
            first = rows.end;
            (rows.end < self.bounds.len()).then(|| self.cut(rows))
        })
    }

    /// The rows numbered `rows`, with their place among this batch's tokens.
    pub fn cut(&self, rows: Range<usize>) -> (Range<usize>, Self) {
        let place = self.bounds[rows.start]..self.bounds[rows.end];
        let part = Self {
            bounds: self.bounds[rows.start..=rows.end].iter().map(|at| at - place.start).collect(),
            ids: self.ids[rows].into(),
            tokens: self.tokens[place.clone()].into(),
            predicted: self.predicted[place.clone()].into(),
            token_scores: self.token_scores().map_or(Vec::new(), |all| all[place.clone()].into()),
        };
        (place, part)
    }
}
