//! Matrix multiplication.
//!
//! A general library packs both operands on every call. Attention and the output layer multiply
//! many small tiles by the same right-hand side, so here that side is packed once, as [`Panels`],
//! and the left side is read where it lies. Every entry of a product is summed in one fixed order.

use std::mem::MaybeUninit;
use std::ops::Range;

use rayon::prelude::*;

use super::matrix::Matrix;
use super::parallel::build_blocks;
use super::simd::{Simd, dispatch};

/// Rows of the product that are held in registers at once.
const TILE_ROWS: usize = 6;
/// Terms summed per pass: a panel of this depth stays in the second-level cache.
const DEPTH: usize = 256;
/// The most rows in one task: their part of the left side stays in the cache too.
pub(crate) const TASK_ROWS: usize = 96;
/// Entries in a cache line.
const LINE: usize = 16;

/// Columns in a full panel: as many vectors as leave the tile's sums in registers.
#[inline(always)]
fn full_width<S: Simd>(_: S) -> usize {
    S::F32_LANES * if S::REGISTER_COUNT >= 32 { 4 } else { 2 }
}

/// The right side of a product, cut into narrow panels that each lie contiguous in memory.
#[derive(Default)]
pub(crate) struct Panels {
    /// From `start` on, `[panel][depth][width]`. Columns past the last hold zeros.
    data: Vec<f32>,
    /// Skips to the start of a cache line.
    start: usize,
    depth: usize,
    cols: usize,
    width: usize,
}

impl Panels {
    /// Packs `right` with all threads.
    pub fn new(right: Matrix) -> Self {
        let mut panels = Self::default();
        let (size, width) = panels.reshape(right);
        let spare = panels.clear(size);
        spare.par_chunks_mut(right.rows() * width).enumerate().for_each(|(index, panel)| {
            pack_panel(right, index * width, width, panel);
        });
        // SAFETY: `clear` wrote the entries before `start`, and `pack_panel` the `size` after it.
        unsafe { panels.data.set_len(panels.start + size) };
        panels
    }

    /// Packs `right` on this thread, into the memory that is already held.
    pub fn repack(&mut self, right: Matrix) {
        let (size, width) = self.reshape(right);
        for (index, panel) in self.clear(size).chunks_mut(right.rows() * width).enumerate() {
            pack_panel(right, index * width, width, panel);
        }
        // SAFETY: as in `new`.
        unsafe { self.data.set_len(self.start + size) };
    }

    fn reshape(&mut self, right: Matrix) -> (usize, usize) {
        (self.depth, self.cols) = (right.rows(), right.cols());
        self.width = dispatch!(full_width()).min(self.cols.next_multiple_of(LINE));
        (self.depth * self.cols.next_multiple_of(self.width), self.width)
    }

    fn clear(&mut self, size: usize) -> &mut [MaybeUninit<f32>] {
        self.data.clear();
        self.data.reserve(size + LINE);
        self.start = self.data.as_ptr().align_offset(LINE * size_of::<f32>()).min(LINE);
        self.data.resize(self.start, 0.0);
        &mut self.data.spare_capacity_mut()[..size]
    }
}

/// Writes every entry of `panel`: `width` columns of `right` from `first` on, then zeros.
fn pack_panel(right: Matrix, first: usize, width: usize, panel: &mut [MaybeUninit<f32>]) {
    let part = right.slice_cols(first..right.cols().min(first + width));
    if part.strides().1 == 1 {
        for (row, out) in panel.chunks_mut(width).enumerate() {
            let (filled, padding) = out.split_at_mut(part.cols());
            filled.write_copy_of_slice(part.row(row));
            padding.fill(MaybeUninit::new(0.0));
        }
        return;
    }
    // Transposing a few cache lines at a time keeps both sides in the first-level cache.
    let columns = part.transposed();
    for (index, block) in panel.chunks_mut(4 * LINE * width).enumerate() {
        block.fill(MaybeUninit::new(0.0));
        for col in 0..columns.rows() {
            let entries = &columns.row(col)[index * 4 * LINE..];
            for (out, &entry) in block.chunks_exact_mut(width).zip(entries) {
                out[col].write(entry);
            }
        }
    }
}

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
    multiply_from(left, right, 0, cols, out);
}

/// As [`multiply`], with the first `skip` rows of `right` left out.
fn multiply_from(left: Matrix, right: &Panels, skip: usize, cols: Range<usize>, out: Output) {
    assert!(left.rows() > 0 && skip + left.cols() <= right.depth);
    assert!(cols.start.is_multiple_of(right.width) && cols.end <= right.cols);
    assert!(
        cols.len() <= out.stride && (left.rows() - 1) * out.stride + cols.len() <= out.data.len()
    );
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
                        1 => tile.run::<S, 1>(simd),
                        2 => tile.run::<S, 2>(simd),
                        3 => tile.run::<S, 3>(simd),
                        _ => tile.run::<S, 4>(simd),
                    }
                }
            }
        }
    }
}

/// `rows` × `width` entries of a product, each a sum of `depth` terms.
struct Tile {
    left: *const f32,
    row_stride: usize,
    col_stride: usize,
    panel: *const f32,
    panel_width: usize,
    ahead: *const f32,
    out: *mut f32,
    out_stride: usize,
    rows: usize,
    width: usize,
    depth: usize,
    add: bool,
}

impl Tile {
    /// # Safety
    /// `left` must hold `rows` × `depth` entries, `panel` `depth` rows of `VECTORS` vectors, and
    /// `out` `rows` × `width` entries, each at its strides. `VECTORS` just covers `width`.
    #[inline(always)]
    unsafe fn run<S: Simd, const VECTORS: usize>(&self, simd: S) {
        let zero = simd.splat_f32s(0.0);
        let mut sums = [[zero; VECTORS]; TILE_ROWS];
        // A short tile repeats its last row, which spares a second version of the loop.
        let mut left = [self.left; TILE_ROWS];
        for (row, left) in left.iter_mut().enumerate() {
            *left = left.wrapping_add(row.min(self.rows - 1) * self.row_stride);
        }
        // SAFETY: every access stays within the extents that the caller vouches for.
        unsafe {
            for term in 0..self.depth {
                prefetch(self.ahead.wrapping_add(term * LINE));
                let right = self.panel.add(term * self.panel_width);
                let right = right.cast::<[S::f32s; VECTORS]>().read_unaligned();
                for (sums, left) in sums.iter_mut().zip(left) {
                    let factor = simd.splat_f32s(*left.add(term * self.col_stride));
                    for (sum, right) in sums.iter_mut().zip(right) {
                        *sum = simd.mul_add_e_f32s(factor, right, *sum);
                    }
                }
            }
            let last = self.width - (VECTORS - 1) * S::F32_LANES;
            for (row, sums) in sums.into_iter().enumerate() {
                if row >= self.rows {
                    break;
                }
                for (index, sum) in sums.into_iter().enumerate() {
                    let out = self.out.add(row * self.out_stride + index * S::F32_LANES);
                    if index + 1 < VECTORS || last == S::F32_LANES {
                        let out = out.cast::<S::f32s>();
                        let earlier = if self.add { out.read_unaligned() } else { zero };
                        out.write_unaligned(simd.add_f32s(earlier, sum));
                    } else {
                        let out = std::slice::from_raw_parts_mut(out, last);
                        let earlier = if self.add { simd.partial_load_f32s(out) } else { zero };
                        simd.partial_store_f32s(out, simd.add_f32s(earlier, sum));
                    }
                }
            }
        }
    }
}

#[inline(always)]
fn prefetch(_address: *const f32) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and never faults, whatever the address.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(_address.cast());
    }
}

/// Rows per task, such that every thread gets the same number of tasks.
pub(crate) fn task_rows(rows: usize) -> usize {
    let tasks = rows.div_ceil(TASK_ROWS).next_multiple_of(rayon::current_num_threads());
    rows.div_ceil(tasks).next_multiple_of(TILE_ROWS)
}

/// One task of a threaded product: all columns of a few rows.
fn multiply_task(left: Matrix, right: &Panels, out: Output) {
    if left.strides().1 == 1 {
        return multiply(left, right, 0..right.cols, out);
    }
    // Along a transposed matrix the terms lie a whole row apart, often a power of two, and would
    // evict each other from the cache. So each pass copies its terms together first.
    let terms = left.transposed();
    let mut near = Vec::with_capacity(DEPTH * left.rows());
    for first in (0..terms.rows()).step_by(DEPTH) {
        near.clear();
        for term in first..terms.rows().min(first + DEPTH) {
            near.extend_from_slice(terms.row(term));
        }
        let out = Output { data: out.data, stride: out.stride, add: out.add || first > 0 };
        multiply_from(
            Matrix::new(&near, left.rows()).transposed(),
            right,
            first,
            0..right.cols,
            out,
        );
    }
}

/// `left · right`, with `bias` added to each row, on all threads.
pub(crate) fn product(left: Matrix, right: &Panels, bias: Option<&[f32]>) -> Vec<f32> {
    let fill = |rows, block: &mut [f32]| {
        if let Some(bias) = bias {
            block.chunks_mut(right.cols).for_each(|row| row.copy_from_slice(bias));
        }
        multiply_task(left.slice_rows(rows), right, Output::add(block, right.cols));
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
