//! The product on bare slices, for networks so small that tensors would cost more than their arithmetic.

use super::{Matrix, Panels, multiply_block, product};

/// Multiplications below which waking a second thread does not pay.
const LEAST_SHARED: usize = 1 << 22;

/// Entries, row after row, and the length of a row.
#[derive(Clone, Copy, Debug)]
pub enum Factor<'a> {
    /// The matrix as it lies.
    Plain(&'a [f32], usize),
    /// Its transpose.
    Transposed(&'a [f32], usize),
}

impl<'a> Factor<'a> {
    fn matrix(self) -> Matrix<'a> {
        match self {
            Self::Plain(data, cols) => Matrix::new(data, cols),
            Self::Transposed(data, cols) => Matrix::new(data, cols).transposed(),
        }
    }
}

/// `left · right`, with `bias` added to each row.
///
/// # Panics
/// If a factor is empty, or the shapes do not fit.
pub fn multiply_slices(left: Factor, right: Factor, bias: Option<&[f32]>) -> Vec<f32> {
    let (left, right) = (left.matrix(), right.matrix());
    assert!(left.cols() == right.rows() && bias.is_none_or(|bias| bias.len() == right.cols()));
    if left.rows() * left.cols() * right.cols() >= LEAST_SHARED {
        return product(left, &Panels::new(right), bias);
    }
    let mut panels = Panels::default();
    panels.repack(right);
    let mut out = vec![0.0; left.rows() * right.cols()];
    multiply_block(left, &panels, bias, &mut out);
    out
}
