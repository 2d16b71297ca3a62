//! A borrowed matrix with strides.

use std::ops::Range;

/// Every entry lies inside `data`. The multiply relies on that, so the fields stay private.
#[derive(Clone, Copy)]
pub(crate) struct Matrix<'a> {
    data: &'a [f32],
    rows: usize,
    cols: usize,
    row_stride: usize,
    col_stride: usize,
}

impl<'a> Matrix<'a> {
    /// Reads `data` as whole rows of `cols` entries.
    pub fn new(data: &'a [f32], cols: usize) -> Self {
        Self { data, rows: data.len() / cols, cols, row_stride: cols, col_stride: 1 }
    }

    pub fn rows(self) -> usize {
        self.rows
    }

    pub fn cols(self) -> usize {
        self.cols
    }

    /// The distances between neighbouring rows and between neighbouring columns.
    pub fn strides(self) -> (usize, usize) {
        (self.row_stride, self.col_stride)
    }

    /// The memory from the first entry on.
    pub fn data(self) -> &'a [f32] {
        self.data
    }

    #[inline(always)]
    pub fn row(self, index: usize) -> &'a [f32] {
        debug_assert!(self.col_stride == 1 && index < self.rows);
        &self.data[index * self.row_stride..][..self.cols]
    }

    pub fn transposed(self) -> Self {
        let Self { data, rows, cols, row_stride, col_stride } = self;
        Self { data, rows: cols, cols: rows, row_stride: col_stride, col_stride: row_stride }
    }

    pub fn slice_rows(self, range: Range<usize>) -> Self {
        assert!(range.start < range.end && range.end <= self.rows);
        Self { data: &self.data[range.start * self.row_stride..], rows: range.len(), ..self }
    }

    pub fn slice_cols(self, range: Range<usize>) -> Self {
        self.transposed().slice_rows(range).transposed()
    }
}
