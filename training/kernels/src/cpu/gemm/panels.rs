//! Packs the right side of a product.

use std::mem::MaybeUninit;

use rayon::prelude::*;

use super::{DEPTH, LINE, bf16};
use crate::Precision;
use crate::cpu::matrix::Matrix;
use crate::cpu::simd::{Simd, dispatch};

/// Columns in a full panel: as many vectors as leave the tile's sums in registers.
#[inline(always)]
fn full_width<S: Simd>(_: S) -> usize {
    S::F32_LANES * if S::REGISTER_COUNT >= 32 { 4 } else { 2 }
}

/// The right side of a product, cut into narrow panels that each lie contiguous in memory.
#[derive(Default)]
pub(crate) struct Panels {
    /// From `start` on, `[panel][depth][width]`. Columns past the last hold zeros.
    pub(super) data: Vec<f32>,
    /// Skips to the start of a cache line.
    pub(super) start: usize,
    pub(super) depth: usize,
    pub(super) cols: usize,
    pub(super) width: usize,
    /// Whether an entry is two terms in bf16. `depth` then counts such pairs.
    pub(super) paired: bool,
}

impl Panels {
    /// Packs `right` with all threads.
    pub fn new(right: Matrix) -> Self {
        Self::in_precision(right, Precision::F32)
    }

    /// The same for a product in bf16, if `precision` is that and the processor has it.
    pub fn in_precision(right: Matrix, precision: Precision) -> Self {
        let paired = precision == Precision::Bf16 && bf16::is_available();
        let mut panels = Self { paired, ..Self::default() };
        let (size, width, spare) = panels.clear_for(right);
        let each = spare.par_chunks_mut(size / right.cols().div_ceil(width)).enumerate();
        each.for_each_init(Vec::new, |words, (index, panel)| {
            if !paired {
                return pack_panel(right, index * width, width, panel);
            }
            let part = right.slice_cols(index * width..right.cols().min((index + 1) * width));
            for (index, block) in panel.chunks_mut(DEPTH * width).enumerate() {
                let terms =
                    part.slice_rows(2 * DEPTH * index..part.rows().min(2 * DEPTH * (index + 1)));
                pack_panel(bf16::paired(terms.transposed(), words).transposed(), 0, width, block);
            }
        });
        // SAFETY: `clear_for` wrote the entries before `start`, and `pack_panel` the `size` after it.
        unsafe { panels.data.set_len(panels.start + size) };
        panels
    }

    /// Packs `right` on this thread, into the memory that is already held.
    pub fn repack(&mut self, right: Matrix) {
        self.paired = false;
        let (size, width, spare) = self.clear_for(right);
        for (index, panel) in spare.chunks_mut(right.rows() * width).enumerate() {
            pack_panel(right, index * width, width, panel);
        }
        // SAFETY: as in `new`.
        unsafe { self.data.set_len(self.start + size) };
    }

    /// Returns the entries of all panels, the width of one, and their memory.
    fn clear_for(&mut self, right: Matrix) -> (usize, usize, &mut [MaybeUninit<f32>]) {
        self.depth = right.rows().div_ceil(1 + usize::from(self.paired));
        self.cols = right.cols();
        self.width = dispatch!(full_width()).min(self.cols.next_multiple_of(LINE));
        let size = self.depth * self.cols.next_multiple_of(self.width);
        self.data.clear();
        self.data.reserve(size + LINE);
        self.start = self.data.as_ptr().align_offset(LINE * size_of::<f32>()).min(LINE);
        self.data.resize(self.start, 0.0);
        (size, self.width, &mut self.data.spare_capacity_mut()[..size])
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
