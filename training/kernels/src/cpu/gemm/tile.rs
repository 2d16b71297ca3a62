//! The innermost loop of a product, whose sums stay in registers.

use super::{LINE, TILE_ROWS};
use crate::cpu::simd::Simd;

/// `rows` × `width` entries of a product, each a sum of `depth` terms.
pub(super) struct Tile {
    pub left: *const f32,
    pub row_stride: usize,
    pub col_stride: usize,
    pub panel: *const f32,
    pub panel_width: usize,
    pub ahead: *const f32,
    pub out: *mut f32,
    pub out_stride: usize,
    pub rows: usize,
    pub width: usize,
    pub depth: usize,
    pub add: bool,
}

impl Tile {
    /// # Safety
    /// `left` must hold `rows` × `depth` entries, `panel` `depth` rows of `VECTORS` vectors, and
    /// `out` `rows` × `width` entries, each at its strides. `VECTORS` just covers `width`.
    #[inline(always)]
    pub unsafe fn run<S: Simd, const VECTORS: usize>(
        &self,
        simd: S,
        mul_add: impl Fn(S::f32s, S::f32s, S::f32s) -> S::f32s,
    ) {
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
                        *sum = mul_add(factor, right, *sum);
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
pub(super) fn prefetch(_address: *const f32) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and never faults, whatever the address.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(_address.cast());
    }
}
