//! Rotary position embedding, in the half-split layout that Hugging Face models use.

use std::sync::Arc;

use candle_core::{Result, Tensor, bail};

/// The angles by which each position rotates the leading entries of a head.
///
/// With `n` frequencies, entry `i < n` is paired with entry `i + n`, and later entries stay.
#[derive(Clone, Debug)]
pub struct Rotary {
    pairs: usize,
    positions: usize,
    /// For each position, `pairs` cosines and then as many sines.
    angles: Arc<[f32]>,
}

impl Rotary {
    /// Tabulates `positions` positions. `gain` multiplies the rotated entries, as YaRN does.
    pub fn new(frequencies: &[f32], gain: f32, positions: usize) -> Self {
        // The angle is rounded to f32 as in `transformers`, which is what weights were trained with.
        let line = |at: usize| {
            let angles = frequencies.iter().map(move |rate| at as f32 * rate);
            angles.clone().map(f32::cos).chain(angles.map(f32::sin))
        };
        let angles = (0..positions).flat_map(line).map(|entry| entry * gain).collect();
        Self { pairs: frequencies.len(), positions, angles }
    }

    pub(super) fn pairs(&self) -> usize {
        self.pairs
    }

    pub(super) fn angles(&self) -> &[f32] {
        &self.angles
    }

    pub(super) fn check(&self, length: usize, head_size: usize) -> Result<()> {
        if length > self.positions || 2 * self.pairs > head_size {
            bail!(
                "a rotary table of {} positions and {} pairs does not fit rows of {length} and heads of {head_size}",
                self.positions,
                self.pairs
            );
        }
        Ok(())
    }

    /// Rotates `x`, which is `[heads, length, size]` and starts at the position `first`.
    pub(super) fn plain(&self, x: &Tensor, first: usize) -> Result<Tensor> {
        let ((_, length, size), pairs) = (x.dims3()?, self.pairs);
        if pairs == 0 {
            return Ok(x.clone());
        }
        let table = &self.angles[first * 2 * pairs..][..length * 2 * pairs];
        let table =
            Tensor::from_slice(table, (length, 2 * pairs), x.device())?.to_dtype(x.dtype())?;
        let (cos, sin) = (table.narrow(1, 0, pairs)?, table.narrow(1, pairs, pairs)?);
        let (a, b) = (x.narrow(2, 0, pairs)?, x.narrow(2, pairs, pairs)?);
        let first = (a.broadcast_mul(&cos)? - b.broadcast_mul(&sin)?)?;
        let mut parts = vec![first, (b.broadcast_mul(&cos)? + a.broadcast_mul(&sin)?)?];
        if size > 2 * pairs {
            parts.push(x.narrow(2, 2 * pairs, size - 2 * pairs)?);
        }
        Tensor::cat(&parts, 2)?.contiguous()
    }

    /// Rotates and scales one head of one row, which is `[length, size]`. With a `direction` of −1
    /// this is the transposed map, which carries gradients back.
    pub(super) fn rotate(&self, head: &mut [f32], size: usize, direction: f32, scale: f32) {
        for (position, line) in head.chunks_exact_mut(size).enumerate() {
            self.turn(line, position, direction);
        }
        head.iter_mut().for_each(|entry| *entry *= scale);
    }

    /// Fills `out` with the head that `line` starts with, rotated for `position`.
    #[inline(always)]
    pub(super) fn rotate_into(&self, line: &[f32], position: usize, out: &mut [f32]) {
        out.copy_from_slice(&line[..out.len()]);
        self.turn(out, position, 1.0);
    }

    #[inline(always)]
    fn turn(&self, head: &mut [f32], position: usize, direction: f32) {
        let (cos, sin) = self.angles[position * 2 * self.pairs..].split_at(self.pairs);
        let (first, second) = head.split_at_mut(self.pairs);
        for ((a, b), (&cos, &sin)) in first.iter_mut().zip(second).zip(cos.iter().zip(sin)) {
            let sin = sin * direction;
            (*a, *b) = (*a * cos - *b * sin, *b * cos + *a * sin);
        }
    }
}
