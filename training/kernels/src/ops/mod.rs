//! The operations, each beside its reference implementation.

pub(crate) mod activation;
pub(crate) mod adamw;
pub(crate) mod attention;
mod classes;
pub(crate) mod dropout;
mod embedding;
pub(crate) mod image;
pub(crate) mod linear;
mod lstm;
mod norm;
pub(crate) mod output;
pub(crate) mod packed;
mod pooling;
mod response;
mod squares;
pub(crate) mod top_k;
mod vector;

use std::ops::Range;

use candle_core::{D, Result, Tensor, bail};

/// Cuts `0..len` into ranges of `size`, and a shorter last one.
fn chunks(len: usize, size: usize) -> impl Iterator<Item = Range<usize>> {
    (0..len).step_by(size).map(move |first| first..len.min(first + size))
}

/// The shape of a matrix with at least one entry.
fn matrix_shape(operation: &str, tensor: &Tensor) -> Result<(usize, usize)> {
    match *tensor.dims() {
        [rows, cols] if rows > 0 && cols > 0 => Ok((rows, cols)),
        _ => bail!("{operation} needs a matrix with entries, not shape {:?}", tensor.dims()),
    }
}

fn expect_shape(what: &str, tensor: &Tensor, shape: &[usize]) -> Result<()> {
    if tensor.dims() != shape {
        bail!("{what} has shape {:?}, but {shape:?} is needed", tensor.dims());
    }
    Ok(())
}

/// Checks that `bounds` cuts `tokens` lines into rows that are not empty.
fn expect_bounds(bounds: &[usize], tokens: usize) -> Result<()> {
    let rising = bounds.is_sorted_by(|a, b| a < b);
    if !rising || bounds.first() != Some(&0) || bounds.last() != Some(&tokens) {
        bail!("row bounds {bounds:?} must rise from 0 to {tokens}");
    }
    Ok(())
}

/// The row that `line` belongs to.
fn row_of(bounds: &[usize], line: usize) -> usize {
    bounds.partition_point(|&start| start <= line) - 1
}

fn expect_ids(ids: &[u32], vocabulary: usize) -> Result<()> {
    match ids.iter().find(|&&id| id as usize >= vocabulary) {
        Some(id) => bail!("token id {id} is outside the vocabulary of {vocabulary}"),
        None => Ok(()),
    }
}

/// Over the last dimension, from operations that candle can differentiate.
fn log_softmax(logits: &Tensor) -> Result<Tensor> {
    let shifted = logits.broadcast_sub(&logits.max_keepdim(D::Minus1)?.detach())?;
    shifted.broadcast_sub(&shifted.exp()?.sum_keepdim(D::Minus1)?.log()?)
}

/// `cap · tanh(x / cap)`, which keeps Gemma's logits within ±`cap`.
fn softcapped(x: Tensor, cap: Option<f64>) -> Result<Tensor> {
    cap.map_or(Ok(x.clone()), |cap| (x / cap)?.tanh()? * cap)
}

fn cross_entropy(logits: &Tensor, targets: &[u32]) -> Result<Tensor> {
    let targets = Tensor::from_slice(targets, (targets.len(), 1), logits.device())?;
    log_softmax(logits)?.gather(&targets, 1)?.squeeze(1)?.neg()
}
