//! The innermost loop of an integer product, whose sums stay in registers.

use super::instructions::{Dot, Words};
use crate::cpu::simd::Simd;

/// The left side of a tile: word `term` of row `row` is at `row · row_stride + term · term_stride`.
pub(crate) struct Rows<'a> {
    pub words: &'a [u32],
    pub row_stride: usize,
    pub term_stride: usize,
}

/// The product of `ROWS` rows of `left` and the `right` side, which yields one line for each term.
/// The words hold bytes if `BYTES`, and otherwise pairs.
#[inline(always)]
pub(crate) fn tile<D: Dot, const BYTES: bool, const ROWS: usize, const VECTORS: usize>(
    dot: D,
    left: Rows,
    right: impl ExactSizeIterator<Item = [Words<D>; VECTORS]>,
) -> [[Words<D>; VECTORS]; ROWS] {
    let Rows { words, row_stride, term_stride } = left;
    let depth = right.len();
    assert!(depth > 0 && (ROWS - 1) * row_stride + (depth - 1) * term_stride < words.len());
    let mut sums = [[dot.simd().splat_u32s(0); VECTORS]; ROWS];
    for (term, line) in (0..depth).zip(right) {
        for (row, sums) in sums.iter_mut().enumerate() {
            // SAFETY: the assertion bounds the last word.
            let word = unsafe { *words.get_unchecked(row * row_stride + term * term_stride) };
            let word = dot.simd().splat_u32s(word);
            for (sum, right) in sums.iter_mut().zip(line) {
                *sum =
                    if BYTES { dot.bytes(*sum, word, right) } else { dot.pairs(*sum, word, right) };
            }
        }
    }
    sums
}
