//! Products in bf16. Two neighbouring terms share a 32-bit word, which travels as an f32, so packing
//! and tiling are those of f32 at half the depth. Sums stay in f32.

use std::ops::Range;

use super::tile::prefetch;
use super::{DEPTH, LINE, Output, Panels};
use crate::cpu::matrix::Matrix;
use crate::cpu::simd::{Simd, dispatch};

/// Whether the processor multiplies bf16.
pub(crate) fn is_available() -> bool {
    #[cfg(target_arch = "x86_64")]
    return crate::instruction_set() == "avx512" && is_x86_feature_detected!("avx512bf16");
    #[cfg(not(target_arch = "x86_64"))]
    false
}

/// Rounds to the nearest, and to even. The result is in the upper half.
#[inline(always)]
fn round(value: f32) -> u32 {
    let bits = if value.is_nan() { f32::NAN.to_bits() } else { value.to_bits() };
    bits + 0x7fff + (bits >> 16 & 1)
}

#[inline(always)]
fn word(first: f32, second: f32) -> f32 {
    f32::from_bits(round(first) >> 16 | round(second) & 0xffff_0000)
}

/// Short rows that lie far apart escape the processor's own prefetching.
#[inline(always)]
fn fetch_row(matrix: Matrix, row: usize) {
    if row < matrix.rows() {
        matrix.row(row).iter().step_by(LINE).for_each(|entry| prefetch(entry));
    }
}

/// `matrix` with each two columns as one column of words, in the layout that it has.
pub(super) fn paired<'a>(matrix: Matrix, words: &'a mut Vec<f32>) -> Matrix<'a> {
    let pairs = matrix.cols().div_ceil(2);
    words.resize(matrix.rows() * pairs, 0.0);
    if matrix.strides().1 == 1 {
        dispatch!(pair_within_rows(matrix, words));
        return Matrix::new(words, pairs);
    }
    dispatch!(pair_rows(matrix.transposed(), words));
    Matrix::new(words, matrix.rows()).transposed()
}

#[inline(always)]
fn pair_within_rows<S: Simd>(_: S, matrix: Matrix, words: &mut [f32]) {
    for (row, out) in words.chunks_mut(matrix.cols().div_ceil(2)).enumerate() {
        fetch_row(matrix, row + 2);
        let (pairs, odd) = matrix.row(row).as_chunks();
        for (out, &[first, second]) in out.iter_mut().zip(pairs) {
            *out = word(first, second);
        }
        if let [last] = odd {
            out[pairs.len()] = word(*last, 0.0);
        }
    }
}

#[inline(always)]
fn pair_rows<S: Simd>(_: S, matrix: Matrix, words: &mut [f32]) {
    for (pair, out) in words.chunks_mut(matrix.cols()).enumerate() {
        fetch_row(matrix, 2 * pair + 12);
        fetch_row(matrix, 2 * pair + 13);
        let has_second = 2 * pair + 1 < matrix.rows();
        let seconds = matrix.row(2 * pair + usize::from(has_second));
        for ((out, &first), &second) in out.iter_mut().zip(matrix.row(2 * pair)).zip(seconds) {
            *out = word(first, if has_second { second } else { 0.0 });
        }
    }
}

/// [`super::multiply`] for panels of words.
pub(super) fn multiply(left: Matrix, right: &Panels, cols: Range<usize>, out: Output) {
    let mut words = Vec::new();
    for first in (0..left.cols()).step_by(2 * DEPTH) {
        let terms = left.slice_cols(first..left.cols().min(first + 2 * DEPTH));
        let out = Output { data: out.data, stride: out.stride, add: out.add || first > 0 };
        super::multiply_from(paired(terms, &mut words), right, first / 2, cols.clone(), out);
    }
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f,avx512dq,avx512vl,avx512bw,avx512bf16")]
pub(super) fn multiply_tiles(
    simd: pulp::x86::V4,
    left: Matrix,
    right: &Panels,
    skip: usize,
    cols: Range<usize>,
    out: Output,
) {
    use std::arch::x86_64::{__m512bh, _mm512_dpbf16_ps};

    use pulp::{cast, f32x16};

    // SAFETY: any bits are bf16 numbers.
    let halves = |words: f32x16| unsafe { std::mem::transmute::<f32x16, __m512bh>(words) };
    let add = |left, right, sums| cast(_mm512_dpbf16_ps(cast(sums), halves(left), halves(right)));
    super::multiply_tiles_by(simd, add, left, right, skip, cols, out);
}
