//! Attention on a device, one chunk of one row's queries at a time, in both directions.

use std::ops::Range;

use candle_core::{Result, Tensor};

use super::Attention;
use crate::graph::pull_back;

/// Queries whose weights exist at once.
const CHUNK: usize = 512;

fn chunks(length: usize) -> impl Iterator<Item = Range<usize>> {
    (0..length).step_by(CHUNK).map(move |first| first..length.min(first + CHUNK))
}

pub(super) fn forward(attention: &Attention, projected: &Tensor) -> Result<Tensor> {
    let mut mixed = Vec::new();
    for row in attention.bounds.windows(2) {
        for chunk in chunks(row[1] - row[0]) {
            let seen = projected.narrow(0, row[0], chunk.end)?;
            mixed.push(attention.attend(&seen, chunk.start, attention.precision)?);
        }
    }
    Tensor::cat(&mixed, 0)
}

pub(super) fn backward(
    attention: &Attention,
    projected: &Tensor,
    upstream: &Tensor,
) -> Result<Tensor> {
    let mut gradients = Vec::new();
    for row in attention.bounds.windows(2) {
        let mut total: Option<Tensor> = None;
        for chunk in chunks(row[1] - row[0]) {
            let seen = projected.narrow(0, row[0], chunk.end)?;
            let attend =
                |seen: &[Tensor]| attention.attend(&seen[0], chunk.start, attention.precision);
            let own = pull_back(
                attend,
                &[seen],
                &upstream.narrow(0, row[0] + chunk.start, chunk.len())?,
            )?
            .remove(0);
            total = Some(match total {
                Some(earlier) => (earlier.pad_with_zeros(0, 0, chunk.len())? + own)?,
                None => own,
            });
        }
        gradients.extend(total);
    }
    Tensor::cat(&gradients, 0)
}
