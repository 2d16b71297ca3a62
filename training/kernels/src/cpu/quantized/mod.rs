//! Matrix products with int8 quantization, for scoring.
//!
//! Both sides are cut along their depth into 32-bit words, which is what one lane of a dot-product
//! instruction takes. A token is `low + step · byte` and an output has a step of its own, so a token's
//! result does not depend on the other tokens.

pub(crate) mod instructions;
pub(crate) mod tile;

use std::ops::Range;

use pulp::bytemuck::{Pod, Zeroable, cast_slice, cast_slice_mut};
use rayon::prelude::*;

use self::instructions::{Dot, Job, Words, has_vnni, run};
use self::tile::{Rows, tile};
use super::matrix::Matrix;
use super::simd::{Lanes, Simd, dispatch, range};

/// Beyond this depth, a sum of bytes could overflow 32 bits.
pub(crate) const DEEPEST: usize = 1 << 16;
/// The largest rounded weight. It is even, so that a row of equal weights stays exact.
const WEIGHT_LEVELS: f32 = 126.0;
/// The tokens in any tile divide this.
const TOKEN_GROUP: usize = 12;
/// The entries of a cache line.
const LINE: usize = 16;
/// Adding this rounds to a whole number, and leaves that in the low bits.
pub(crate) const ROUNDER: f32 = 12_582_912.0;

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Line([u32; LINE]);

// SAFETY: it is 64 bytes of integers, with no padding.
unsafe impl Zeroable for Line {}
// SAFETY: as above.
unsafe impl Pod for Line {}

/// The weights of a layer, whose rows are the columns of the product.
pub(crate) struct Weights {
    /// `[panel][word][column]`
    words: Vec<Line>,
    /// For each column up to the end of the last panel: the value of one unit, and the sum of its
    /// rounded weights.
    steps: Vec<f32>,
    totals: Vec<f32>,
    depth: usize,
    outputs: usize,
}

/// The columns in a panel, which are those of a tile.
fn panel_width() -> usize {
    if has_vnni() { 4 * LINE } else { LINE }
}

/// Some tokens, one after another, and then zeros up to a whole tile.
pub(crate) struct Tokens {
    words: Vec<u32>,
    /// For each, its `step` and `low`.
    scales: Vec<(f32, f32)>,
}

/// The words that hold `values` values.
fn words_for(values: usize) -> usize {
    values.div_ceil(4)
}

impl Tokens {
    /// Room for `count` tokens of at most `width` entries.
    pub fn with_capacity(count: usize, width: usize) -> Self {
        let words = vec![0; count.next_multiple_of(TOKEN_GROUP) * words_for(width)];
        Self { words, scales: Vec::with_capacity(count) }
    }

    pub fn push(&mut self, token: &[f32]) {
        let depth = words_for(token.len());
        let words = &mut self.words[self.scales.len() * depth..][..depth];
        self.scales.push(dispatch!(to_bytes(token, words)));
    }

    pub fn new(tokens: Matrix) -> Self {
        let mut all = Self::with_capacity(tokens.rows(), tokens.cols());
        (0..tokens.rows()).for_each(|token| all.push(tokens.row(token)));
        all
    }
}

impl Weights {
    pub fn new(weights: Matrix) -> Self {
        let depth = words_for(weights.cols());
        let width = panel_width();
        let padded = weights.rows().next_multiple_of(width);
        let mut words = vec![Line::zeroed(); depth * padded / LINE];
        let [mut steps, mut totals] = [0; 2].map(|_| vec![0.0; padded]);
        let panels = cast_slice_mut::<_, u32>(&mut words).par_chunks_mut(depth * width);
        let parts = (panels, steps.par_chunks_mut(width), totals.par_chunks_mut(width));
        parts.into_par_iter().enumerate().for_each(|(index, (panel, steps, totals))| {
            let mut column = vec![0; depth];
            for (col, output) in (0..width).zip(index * width..weights.rows()) {
                (steps[col], totals[col]) =
                    dispatch!(to_signed_bytes(weights.row(output), &mut column));
                panel
                    .chunks_exact_mut(width)
                    .zip(&column)
                    .for_each(|(line, &word)| line[col] = word);
            }
        });
        Self { words, steps, totals, depth, outputs: weights.rows() }
    }

    /// Writes the columns `cols` of the product, plus `bias`, into rows `stride` apart, on this
    /// thread. `cols` starts at a multiple of 64.
    pub fn multiply(
        &self,
        tokens: &Tokens,
        cols: Range<usize>,
        bias: Option<&[f32]>,
        out: &mut [f32],
        stride: usize,
    ) {
        assert!(cols.start.is_multiple_of(4 * LINE) && cols.end <= self.outputs);
        run(Product { weights: self, tokens, cols, bias, out, stride });
    }
}

struct Product<'a> {
    weights: &'a Weights,
    tokens: &'a Tokens,
    cols: Range<usize>,
    bias: Option<&'a [f32]>,
    out: &'a mut [f32],
    stride: usize,
}

impl Job for Product<'_> {
    #[inline(always)]
    fn run<D: Dot>(self, dot: D) {
        match D::S::F32_LANES {
            16 => self.in_tiles::<D, 6, 4>(dot),
            8 => self.in_tiles::<D, 4, 2>(dot),
            _ => self.in_tiles::<D, 2, 4>(dot),
        }
    }
}

impl Product<'_> {
    #[inline(always)]
    fn in_tiles<D: Dot, const ROWS: usize, const VECTORS: usize>(self, dot: D) {
        let Self { weights, tokens, cols, bias, out, stride } = self;
        let simd = dot.simd();
        let depth = weights.depth;
        let width = VECTORS * D::S::F32_LANES;
        let lines: &[[Words<D>; VECTORS]] = cast_slice(&weights.words).as_chunks().0;
        for start in cols.clone().step_by(width) {
            let own = start..cols.end.min(start + width);
            let panel = &lines[start / width * depth..][..depth];
            let mut factors = [[simd.splat_f32s(0.0); VECTORS]; 3];
            for (vectors, all) in
                factors.iter_mut().zip([Some(&weights.steps[..]), Some(&weights.totals), bias])
            {
                if let Some(all) = all {
                    cast_slice_mut(vectors)[..own.len()].copy_from_slice(&all[own.clone()]);
                }
            }
            let [steps, totals, offsets] = factors;
            for (group, scales) in tokens.scales.chunks(ROWS).enumerate() {
                let words = &tokens.words[group * ROWS * depth..];
                let left = Rows { words, row_stride: depth, term_stride: 1 };
                let sums = tile::<D, true, ROWS, VECTORS>(dot, left, panel.iter().copied());
                for (row, (sums, &(step, low))) in sums.iter().zip(scales).enumerate() {
                    let mut results = offsets;
                    for (at, result) in results.iter_mut().enumerate() {
                        let sum = Lanes(simd, dot.floats(sums[at]));
                        let offset =
                            sum.splat(low).mul_add(Lanes(simd, totals[at]), Lanes(simd, *result));
                        *result = sum.mul_add(Lanes(simd, steps[at]) * step, offset).1;
                    }
                    let out = &mut out[(group * ROWS + row) * stride + start - cols.start..];
                    match own.len() {
                        whole if whole == width => {
                            out[..width].copy_from_slice(cast_slice(&results))
                        }
                        part => out[..part].copy_from_slice(&cast_slice(&{ results })[..part]),
                    }
                }
            }
        }
    }
}

/// Stores each (value − low) / step as a byte.
#[inline(always)]
fn round_into(values: &[f32], step: f32, low: f32, words: &mut [u32]) {
    let factor = if step.is_normal() { 1.0 / step } else { 0.0 };
    for (byte, value) in cast_slice_mut::<u32, u8>(words).iter_mut().zip(values) {
        *byte = ((value - low) * factor + ROUNDER).to_bits() as u8;
    }
}

/// Quantizes to 0..=255, and returns `step` and `low`. The step is NaN if any value is not finite.
#[inline(always)]
fn to_bytes<S: Simd>(simd: S, values: &[f32], words: &mut [u32]) -> (f32, f32) {
    let (low, high) = range(simd, values);
    let step = (high - low) / 255.0;
    round_into(values, step, low, words);
    (step, low)
}

/// Quantizes symmetrically. Returns the step, and the sum of the rounded values.
///
/// The range takes in the sum of each pair too, which after rounding is then within the ±128 of
/// [`Dot::bytes`]. For normal weights that costs 0.4 bits, where halving the range would cost one.
#[inline(always)]
fn to_signed_bytes<S: Simd>(simd: S, values: &[f32], words: &mut [u32]) -> (f32, f32) {
    let (low, high) = range(simd, values);
    let widest = high.max(-low);
    // Magnitudes are ordered as their bits are, with NaN last, and a maximum of integers vectorizes.
    let sums = values.as_chunks().0.iter().map(|[first, second]| (first + second).abs().to_bits());
    let step = f32::from_bits(sums.fold(widest.abs().to_bits(), u32::max)) / WEIGHT_LEVELS;
    round_into(values, step, 0.0, words);
    let total: i32 = cast_slice::<u32, i8>(words).iter().map(|&byte| i32::from(byte)).sum();
    (step, step * total as f32)
}
