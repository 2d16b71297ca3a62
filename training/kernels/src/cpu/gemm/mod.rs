//! Matrix multiplication.
//!
//! A general library packs both operands on every call. Attention and the output layer multiply
//! many small tiles by the same right-hand side, so here that side is packed once, as [`Panels`],
//! and the left side is read where it lies. Every entry of a product is summed in one fixed order.

pub(crate) mod bf16;
mod panels;
pub(crate) mod slices;
mod tile;

use std::ops::Range;

use rayon::prelude::*;

pub(crate) use self::panels::Panels;
use self::tile::Tile;
use super::matrix::Matrix;
use super::parallel::build_blocks;
use super::simd::{Simd, dispatch};

/// Rows of the product that are held in registers at once.
const TILE_ROWS: usize = 6;
/// Terms summed at a time: a panel of this depth stays in the second-level cache.
const DEPTH: usize = 256;
/// The most rows in one task: their part of the left side stays in the cache too.
const TASK_ROWS: usize = 96;
/// Entries in a cache line.
const LINE: usize = 16;

/// Where a product goes: rows `stride` apart, either replaced or added to.
pub(crate) struct Output<'a> {
    data: &'a mut [f32],
    stride: usize,
    add: bool,
}

impl<'a> Output<'a> {
    pub fn replace(data: &'a mut [f32], stride: usize) -> Self {
        Self { data, stride, add: false }
    }

    pub fn add(data: &'a mut [f32], stride: usize) -> Self {
        Self { data, stride, add: true }
    }
}

/// Multiplies `left` by the columns `cols` of `right`, on this thread.
///
/// `left` may be narrower than `right` is deep; the deeper rows are then left out. `cols` starts
/// at a multiple of 192, which every panel width divides.
pub(crate) fn multiply(left: Matrix, right: &Panels, cols: Range<usize>, out: Output) {
    match right.paired {
        true => bf16::multiply(left, right, cols, out),
        false => multiply_from(left, right, 0, cols, out),
    }
}

/// As [`multiply`], with the first `skip` rows of `right` left out.
fn multiply_from(left: Matrix, right: &Panels, skip: usize, cols: Range<usize>, out: Output) {
    assert!(left.rows() > 0 && skip + left.cols() <= right.depth);
    assert!(cols.start.is_multiple_of(right.width) && cols.end <= right.cols);
    assert!(
        cols.len() <= out.stride && (left.rows() - 1) * out.stride + cols.len() <= out.data.len()
    );
    #[cfg(target_arch = "x86_64")]
    if let (true, super::simd::Isa::Avx512(simd)) = (right.paired, super::simd::ISA.1) {
        // SAFETY: panels are paired only where the processor multiplies bf16.
        return unsafe { bf16::multiply_tiles(simd, left, right, skip, cols, out) };
    }
    dispatch!(multiply_tiles(left, right, skip, cols, out));
}

#[inline(always)]
fn multiply_tiles<S: Simd>(
    simd: S,
    left: Matrix,
    right: &Panels,
    skip: usize,
    cols: Range<usize>,
    out: Output,
) {
    multiply_tiles_by(
        simd,
        #[inline(always)]
        |a, b, sums| simd.mul_add_e_f32s(a, b, sums),
        left,
        right,
        skip,
        cols,
        out,
    );
}

#[inline(always)]
fn multiply_tiles_by<S: Simd>(
    simd: S,
    mul_add: impl Fn(S::f32s, S::f32s, S::f32s) -> S::f32s + Copy,
    left: Matrix,
    right: &Panels,
    skip: usize,
    cols: Range<usize>,
    out: Output,
) {
    let (row_stride, col_stride) = left.strides();
    let panel_size = right.depth * right.width;
    for term in (0..left.cols()).step_by(DEPTH) {
        let depth = DEPTH.min(left.cols() - term);
        for col in cols.clone().step_by(right.width) {
            let width = right.width.min(cols.end - col);
            let offset = right.start + col / right.width * panel_size + (skip + term) * right.width;
            let panel = right.data[offset..][..depth * right.width].as_ptr();
            let next_panel = if col + width < cols.end {
                panel.wrapping_add(panel_size)
            } else {
                let back = (col - cols.start) / right.width * panel_size;
                panel.wrapping_sub(back).wrapping_add(DEPTH * right.width)
            };
            for row in (0..left.rows()).step_by(TILE_ROWS) {
                // Each of the first tiles fetches its share of the next panel ahead of time.
                let share = (row / TILE_ROWS).min(right.width.div_ceil(LINE) - 1);
                let tile = Tile {
                    left: left.data()[row * row_stride + term * col_stride..].as_ptr(),
                    row_stride,
                    col_stride,
                    panel,
                    panel_width: right.width,
                    ahead: next_panel.wrapping_add(share * depth * LINE),
                    out: out.data[row * out.stride + col - cols.start..].as_mut_ptr(),
                    out_stride: out.stride,
                    rows: TILE_ROWS.min(left.rows() - row),
                    width,
                    depth,
                    add: out.add || term > 0,
                };
                // SAFETY: `Matrix` keeps its entries in bounds, the slice above bounds the panel,
                // and `multiply_from` checked the output. A panel's width is a whole number of
                // vectors, so the vectors that cover `width` lie inside it.
                unsafe {
                    match width.div_ceil(S::F32_LANES) {
                        1 => tile.run::<S, 1>(simd, mul_add),
                        2 => tile.run::<S, 2>(simd, mul_add),
                        3 => tile.run::<S, 3>(simd, mul_add),
                        _ => tile.run::<S, 4>(simd, mul_add),
                    }
                }
            }
        }
    }
}

/// Rows per task, such that every thread gets the same number of tasks.
pub(crate) fn task_rows(rows: usize) -> usize {
    let tasks = rows.div_ceil(TASK_ROWS).next_multiple_of(rayon::current_num_threads());
    rows.div_ceil(tasks).next_multiple_of(TILE_ROWS)
}

/// One task of a threaded product: all columns of a few rows.
fn multiply_task(left: Matrix, right: &Panels, out: Output) {
    if left.strides().1 == 1 || right.paired {
        return multiply(left, right, 0..right.cols, out);
    }
    // Along a transposed matrix the terms lie a whole row apart, often a power of two, and would
    // evict each other from the cache. So each block of terms is copied together first.
    let terms = left.transposed();
    let mut near = Vec::with_capacity(DEPTH * left.rows());
    for first in (0..terms.rows()).step_by(DEPTH) {
        near.clear();
        for term in first..terms.rows().min(first + DEPTH) {
            near.extend_from_slice(terms.row(term));
        }
        let out = Output { data: out.data, stride: out.stride, add: out.add || first > 0 };
        let left = Matrix::new(&near, left.rows()).transposed();
        multiply_from(left, right, first, 0..right.cols, out);
    }
}

/// `left · right`, with `bias` added to each row, into a `block` of zeros, on this thread.
pub(crate) fn multiply_block(
    left: Matrix,
    right: &Panels,
    bias: Option<&[f32]>,
    block: &mut [f32],
) {
    if let Some(bias) = bias {
        block.chunks_mut(right.cols).for_each(|row| row.copy_from_slice(bias));
    }
    multiply_task(left, right, Output::add(block, right.cols));
}

/// `left · right`, with `bias` added to each row, on all threads.
pub(crate) fn product(left: Matrix, right: &Panels, bias: Option<&[f32]>) -> Vec<f32> {
    let fill = |rows, block: &mut [f32]| {
        multiply_block(left.slice_rows(rows), right, bias, block);
    };
    build_blocks((left.rows(), right.cols), task_rows(left.rows()), fill).0
}

/// `left · right` into `out`, which has exactly its rows, on all threads.
pub(crate) fn product_into(left: Matrix, right: &Panels, out: Output) {
    let Output { data, stride, add } = out;
    assert_eq!(data.len(), left.rows() * stride);
    let step = task_rows(left.rows());
    data.par_chunks_mut(step * stride).enumerate().for_each(|(index, data)| {
        let rows = index * step..index * step + data.len() / stride;
        multiply_task(left.slice_rows(rows), right, Output { data, stride, add });
    });
}
