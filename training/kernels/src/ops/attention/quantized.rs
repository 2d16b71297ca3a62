//! Attention in 16-bit integers, for scoring in a narrow precision.
//!
//! Each query has a SIMD lane of its own, so the softmax needs no sum across lanes. Keys come in
//! blocks that fit the first-level cache, under a running maximum as in flash attention. A block's
//! weights are rounded relative to its own largest, so an attention sink does not erase the rest.

use std::f32::consts::{LN_2, LOG2_E};
use std::ops::Range;

use pulp::bytemuck::{cast_slice, cast_slice_mut};
use rayon::prelude::*;

use super::Attention;
use crate::cpu::matrix::Matrix;
use crate::cpu::parallel::build_flat;
use crate::cpu::quantized::ROUNDER;
use crate::cpu::quantized::instructions::{Dot, Job, Words, run};
use crate::cpu::quantized::tile::{Rows, tile};
use crate::cpu::simd::{Lanes, Simd, dispatch, range};
use crate::ops::chunks;

/// The queries of one task.
const QUERIES: usize = 32;
/// The keys of one block. With the next two, its sums just fit 32 bits.
const BLOCK: usize = 128;
const WEIGHT_BITS: f32 = 14.0;
const VALUE_LEVELS: f32 = 1000.0;
/// Keys, and the entries of a value, are padded to whole tiles.
const PADDING: usize = 8;
/// The score of a key that a query does not see. It is finite, since a whole block may be hidden.
const HIDDEN: f32 = -1e30;
/// The least step, which keeps a hidden score far below all others.
const LEAST_STEP: f32 = 1e-15;

/// One key head of one row.
struct Head {
    /// `[key][pair of entries]`
    keys: Vec<u32>,
    key_steps: Vec<f32>,
    /// `[pair of keys][entry]`
    values: Vec<u32>,
    /// For each entry. NaN if any key or value is not finite.
    value_steps: Vec<f32>,
}

/// The largest whole number in a query or a key of `size` entries: the product of two just fits 32 bits.
fn levels(size: usize) -> f32 {
    (2e9 / size.max(2) as f32).sqrt()
}

/// The whole numbers in the low bits of `first` and `second`, as one word.
#[inline(always)]
fn pair<S: Simd>(first: Lanes<S>, second: Lanes<S>) -> S::u32s {
    let simd = first.0;
    let low = simd.and_u32s(simd.transmute_u32s_f32s(first.1), simd.splat_u32s(0xffff));
    let high = simd.wrapping_dyn_shl_u32s(simd.transmute_u32s_f32s(second.1), simd.splat_u32s(16));
    simd.or_u32s(low, high)
}

/// Rounds a key, and returns its step.
#[inline(always)]
fn to_pairs<S: Simd>(simd: S, line: &[f32], words: &mut [u32]) -> f32 {
    let (low, high) = range(simd, line);
    let step = high.max(-low) / levels(line.len()) + LEAST_STEP;
    let factor = 1.0 / step;
    for (half, value) in cast_slice_mut::<u32, u16>(words).iter_mut().zip(line) {
        *half = (value * factor + ROUNDER).to_bits() as u16;
    }
    step
}

#[inline(always)]
fn pack_head<S: Simd>(simd: S, attention: &Attention, row: Matrix, key_head: usize) -> Head {
    let heads = attention.heads;
    let part = |head: usize| row.slice_cols(head * heads.size..(head + 1) * heads.size);
    let keys = part(heads.queries + key_head);
    let values = part(heads.queries + heads.keys + key_head);
    let length = row.rows().next_multiple_of(PADDING);
    let pairs = heads.size.div_ceil(2);
    let width = heads.size.next_multiple_of(PADDING);
    let mut head = Head {
        keys: vec![0; length * pairs],
        key_steps: vec![0.0; length],
        values: vec![0; length / 2 * width],
        value_steps: vec![0.0; heads.size],
    };
    let mut line = vec![0.0; heads.size];
    let mut poison = vec![0.0; heads.size];
    for (position, words) in head.keys.chunks_mut(pairs).take(row.rows()).enumerate() {
        attention.rotary.rotate_into(keys.row(position), position, &mut line);
        let step = to_pairs(simd, &line, words);
        head.key_steps[position] = step;
        let seen = head.value_steps.iter_mut().zip(&mut poison);
        for ((top, poison), value) in seen.zip(values.row(position)) {
            *top = if value.abs() > *top { value.abs() } else { *top };
            *poison += value * 0.0 * step;
        }
    }
    for ((step, factor), poison) in head.value_steps.iter_mut().zip(&mut line).zip(poison) {
        *step = *step / VALUE_LEVELS + LEAST_STEP + poison;
        *factor = 1.0 / *step;
    }
    for position in 0..row.rows() {
        let words = head.values[position / 2 * width..].iter_mut();
        for ((word, value), factor) in words.zip(values.row(position)).zip(&line) {
            *word |= ((value * factor + ROUNDER).to_bits() & 0xffff) << (position % 2 * 16);
        }
    }
    head
}

/// 2ˣ for x ≤ 14, as a whole number in the low 16 bits.
#[inline(always)]
fn whole_power<S: Simd>(x: Lanes<S>) -> Lanes<S> {
    // Within a relative 1e-4 of 2ˣ for |x| ≤ ½.
    const SERIES: [f32; 4] = [0.055_171_67, 0.242_611_12, 0.693_261, 0.999_928_07];
    let x = x.max(x.splat(-2.0));
    let shifted = x + (ROUNDER + 127.0);
    let rest = x - (shifted - (ROUNDER + 127.0));
    rest.polynomial(SERIES).mul_add(shifted.low_bits_as_exponent(), x.splat(ROUNDER))
}

/// All heads of some queries of one row.
struct Task<'a> {
    attention: &'a Attention,
    row: Matrix<'a>,
    heads: &'a [Head],
    queries: Range<usize>,
    out: &'a mut [f32],
}

impl Job for Task<'_> {
    #[inline(always)]
    fn run<D: Dot>(self, dot: D) {
        match D::S::F32_LANES {
            16 => self.in_tiles::<D, 8>(dot),
            _ => self.in_tiles::<D, 4>(dot),
        }
    }
}

/// An f32 for each query of a tile.
type Floats<D> = [<<D as Dot>::S as Simd>::f32s; 2];

/// The queries of one tile and one head, and what they have gathered so far.
struct Tile<D: Dot> {
    dot: D,
    /// By pair of entries.
    queries: Vec<[Words<D>; 2]>,
    /// What turns a product into a score, in bits.
    steps: Floats<D>,
    /// The keys that each query sees, and those that all see.
    from: Floats<D>,
    before: Floats<D>,
    common: Range<usize>,
    /// Of the latest block: by key, and by pair of keys.
    scores: Vec<Floats<D>>,
    weights: Vec<[Words<D>; 2]>,
    /// The highest score, and relative to it the sum of the weights and of the weighted values.
    top: Floats<D>,
    total: Floats<D>,
    mixed: Vec<Floats<D>>,
}

impl Task<'_> {
    #[inline(always)]
    fn in_tiles<D: Dot, const ROWS: usize>(self, dot: D) {
        let Self { attention, row, heads, queries, out } = self;
        let Attention { options, rotary, .. } = attention;
        let size = attention.heads.size;
        let lanes = 2 * D::S::F32_LANES;
        let scale = options.scale(attention.heads) as f32 * LOG2_E;
        let mut tile = Tile::new(dot, size);
        let mut line = vec![0.0; size];
        for first in queries.clone().step_by(lanes) {
            let own = first..queries.end.min(first + lanes);
            let seen = |at: usize| options.first_key(at)..options.keys_end(at + 1, row.rows());
            for (lane, position) in own.clone().enumerate() {
                cast_slice_mut(&mut tile.from)[lane] = seen(position).start as f32;
                cast_slice_mut(&mut tile.before)[lane] = seen(position).end as f32;
            }
            tile.common = seen(own.end - 1).start..seen(first).end;
            let end = seen(own.end - 1).end.next_multiple_of(ROWS);
            for query_head in 0..attention.heads.queries {
                let head = &heads[query_head / attention.heads.group()];
                for (lane, position) in own.clone().enumerate() {
                    rotary.rotate_into(
                        &row.row(position)[query_head * size..],
                        position,
                        &mut line,
                    );
                    for (entries, &entry) in tile.mixed.iter_mut().zip(&line) {
                        cast_slice_mut(entries)[lane] = entry;
                    }
                }
                tile.start(size, scale);
                for start in (seen(first).start / BLOCK * BLOCK..end).step_by(BLOCK) {
                    tile.absorb::<ROWS>(head, start..end.min(start + BLOCK));
                }
                for (lane, position) in own.clone().enumerate() {
                    let token = (position - queries.start) * attention.heads.queries;
                    tile.write(lane, head, &mut out[(token + query_head) * size..][..size]);
                }
            }
        }
    }
}

impl<D: Dot> Tile<D> {
    #[inline(always)]
    fn new(dot: D, size: usize) -> Self {
        let floats = [dot.simd().splat_f32s(0.0); 2];
        let words = [dot.simd().splat_u32s(0); 2];
        Self {
            dot,
            queries: vec![words; size.div_ceil(2)],
            steps: floats,
            from: floats,
            before: floats,
            common: 0..0,
            scores: vec![floats; BLOCK],
            weights: vec![words; BLOCK / 2],
            top: floats,
            total: floats,
            mixed: vec![floats; size.next_multiple_of(PADDING)],
        }
    }

    /// Rounds the queries, which `mixed` holds for the moment, and clears the sums.
    #[inline(always)]
    fn start(&mut self, size: usize, scale: f32) {
        let simd = self.dot.simd();
        for half in 0..2 {
            let mut top = Lanes(simd, simd.splat_f32s(0.0));
            let mut poison = top;
            for entries in &self.mixed[..size] {
                top = top.max(Lanes(simd, entries[half]).abs());
                poison = poison + Lanes(simd, entries[half]) * 0.0;
            }
            let step = top / levels(size) + LEAST_STEP + poison;
            let factor = step.splat(1.0) / step;
            for (words, [first, second]) in self.queries.iter_mut().zip(self.mixed.as_chunks().0) {
                let first = Lanes(simd, first[half]).mul_add(factor, step.splat(ROUNDER));
                words[half] =
                    pair(first, Lanes(simd, second[half]).mul_add(factor, step.splat(ROUNDER)));
            }
            self.steps[half] = (step * scale).1;
        }
        self.top = [self.dot.simd().splat_f32s(f32::MIN); 2];
        self.total = [self.dot.simd().splat_f32s(0.0); 2];
        self.mixed.fill(self.total);
    }

    /// Fills `scores`, which `steps` has yet to multiply, and returns the highest of each query.
    #[inline(always)]
    fn score<const ROWS: usize>(&mut self, head: &Head, keys: Range<usize>) -> Floats<D> {
        let simd = self.dot.simd();
        let pairs = self.queries.len();
        let mut top = [simd.splat_f32s(HIDDEN); 2];
        for (first, scores) in keys.step_by(ROWS).zip(self.scores.as_chunks_mut::<ROWS>().0) {
            let left =
                Rows { words: &head.keys[first * pairs..], row_stride: pairs, term_stride: 1 };
            let sums = tile::<D, false, ROWS, 2>(self.dot, left, self.queries.iter().copied());
            let steps = &head.key_steps[first..][..ROWS];
            for row in 0..ROWS {
                for half in 0..2 {
                    scores[row][half] =
                        (Lanes(simd, self.dot.floats(sums[row][half])) * steps[row]).1;
                }
            }
            if first < self.common.start || first + ROWS > self.common.end {
                for (key, scores) in (first..).zip(&mut *scores) {
                    let key = simd.splat_f32s(key as f32);
                    for (half, score) in scores.iter_mut().enumerate() {
                        let seen = simd.and_m32s(
                            simd.less_than_or_equal_f32s(self.from[half], key),
                            simd.less_than_f32s(key, self.before[half]),
                        );
                        *score = simd.select_f32s(seen, *score, simd.splat_f32s(HIDDEN));
                    }
                }
            }
            for scores in scores {
                top = [simd.max_f32s(top[0], scores[0]), simd.max_f32s(top[1], scores[1])];
            }
        }
        top
    }

    /// Takes one block of `keys` into the running sums.
    #[inline(always)]
    fn absorb<const ROWS: usize>(&mut self, head: &Head, keys: Range<usize>) {
        let dot = self.dot;
        let simd = dot.simd();
        let tops = self.score::<ROWS>(head, keys.clone());
        let weights = &mut self.weights[..keys.len() / 2];
        // The factors of the earlier sums, and of this block's.
        let mut factors = [[Lanes(simd, tops[0]); 2]; 2];
        for half in 0..2 {
            let step = Lanes(simd, self.steps[half]);
            let top = Lanes(simd, tops[half]) * step;
            let offset = top.splat(WEIGHT_BITS) - top;
            let mut total = simd.splat_u32s(0);
            for (word, [first, second]) in weights.iter_mut().zip(self.scores.as_chunks().0) {
                let low = whole_power(Lanes(simd, first[half]).mul_add(step, offset));
                let high = whole_power(Lanes(simd, second[half]).mul_add(step, offset));
                word[half] = pair(low, high);
                total = simd.add_u32s(
                    total,
                    dot.pairs(simd.splat_u32s(0), word[half], simd.splat_u32s(0x1_0001)),
                );
            }
            let earlier = Lanes(simd, self.top[half]);
            let highest = top.max(earlier);
            let [old, new] = [((earlier - highest) * LN_2).exp(), ((top - highest) * LN_2).exp()];
            self.top[half] = highest.1;
            self.total[half] =
                Lanes(simd, dot.floats(total)).mul_add(new, old * Lanes(simd, self.total[half])).1;
            factors[half] = [old, new];
        }
        let width = self.mixed.len();
        let values = &head.values[keys.start / 2 * width..];
        for (index, mixed) in self.mixed.as_chunks_mut::<ROWS>().0.iter_mut().enumerate() {
            let left = Rows { words: &values[index * ROWS..], row_stride: 1, term_stride: width };
            let sums = tile::<D, false, ROWS, 2>(dot, left, weights.iter().copied());
            for (mixed, sums) in mixed.iter_mut().zip(sums) {
                for (half, [old, new]) in factors.into_iter().enumerate() {
                    let earlier = old * Lanes(simd, mixed[half]);
                    mixed[half] = Lanes(simd, dot.floats(sums[half])).mul_add(new, earlier).1;
                }
            }
        }
    }

    #[inline(always)]
    fn write(&self, lane: usize, head: &Head, out: &mut [f32]) {
        let factor = 1.0 / cast_slice::<_, f32>(&self.total)[lane];
        for (out, mixed) in out.iter_mut().zip(&self.mixed) {
            *out = cast_slice(mixed)[lane];
        }
        out.iter_mut().zip(&head.value_steps).for_each(|(out, step)| *out *= step * factor);
    }
}

pub(super) fn forward(attention: &Attention, projected: Matrix) -> Vec<f32> {
    let heads = attention.heads;
    let rows =
        Vec::from_iter(attention.bounds.windows(2).map(|row| projected.slice_rows(row[0]..row[1])));
    let packed: Vec<Head> = (0..rows.len() * heads.keys)
        .into_par_iter()
        .map(|index| dispatch!(pack_head(attention, rows[index / heads.keys], index % heads.keys)))
        .collect();
    let width = heads.queries * heads.size;
    let mut mixed = build_flat(projected.rows() * width, |_, _| {});
    let mut rest = &mut mixed[..];
    let mut tasks = Vec::new();
    for (&row, heads) in rows.iter().zip(packed.chunks(heads.keys)) {
        for queries in chunks(row.rows(), QUERIES) {
            let out;
            (out, rest) = rest.split_at_mut(queries.len() * width);
            tasks.push(Task { attention, row, heads, queries, out });
        }
    }
    tasks.into_par_iter().with_max_len(1).for_each(run);
    mixed
}
