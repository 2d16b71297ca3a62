//! Rows laid end to end.

use std::ops::Range;

use tokensift_datasets::Row;

/// Some rows without padding.
#[derive(Clone, Debug)]
pub struct Batch {
    ids: Vec<u64>,
    tokens: Vec<u32>,
    bounds: Vec<usize>,
}

impl Batch {
    /// Joins `rows`.
    pub fn new(rows: &[Row]) -> Self {
        let mut batch = Self { ids: Vec::new(), tokens: Vec::new(), bounds: vec![0] };
        for row in rows {
            batch.ids.push(row.id);
            batch.tokens.extend_from_slice(&row.tokens);
            batch.bounds.push(batch.tokens.len());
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

    /// Which tokens are predicted: all but the first of each row.
    pub fn predicted(&self) -> Vec<bool> {
        self.rows().flat_map(|row| (0..row.len()).map(|position| position > 0)).collect()
    }

    /// The mean of `values` over each row's predicted tokens, or 0 for a row of one token.
    pub fn row_means(&self, values: &[f64]) -> Vec<f64> {
        let mean = |row: Range<usize>| {
            values[row.start + 1..row.end].iter().sum::<f64>() / (row.len() - 1).max(1) as f64
        };
        self.rows().map(mean).collect()
    }

    /// The token weights under which a loss is Σᵢ `row_weights[i]` · (the mean loss of row i).
    pub fn spread(&self, row_weights: &[f64]) -> Vec<f32> {
        let spread = |(row, weight): (Range<usize>, &f64)| {
            let share = (weight / (row.len() - 1).max(1) as f64) as f32;
            (0..row.len()).map(move |position| if position > 0 { share } else { 0.0 })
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
            Some((
                place.clone(),
                Self { ids: self.ids[rows].into(), tokens: self.tokens[place].into(), bounds },
            ))
        })
    }
}
