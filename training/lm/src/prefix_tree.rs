//! Rows in which what neighbours both start with exists once, such as the context of an item's choices.

use candle_core::{Result, Tensor};
use tokensift_kernels::Value;

use crate::decoder::Decoder;

/// Attention sees shared tokens once for each row, so rows are limited too: to this many times the
/// distinct tokens that fit.
const MOST_SHARING: usize = 4;

pub(crate) struct PrefixTree {
    /// The distinct tokens, and the position of each.
    tokens: Vec<u32>,
    positions: Vec<usize>,
    /// The rows end to end, as places among those.
    lines: Vec<u32>,
    bounds: Vec<usize>,
}

impl PrefixTree {
    /// Takes the first of `rows`, and more while it has at most `most` distinct tokens.
    pub fn new<'a>(rows: impl Iterator<Item = &'a [u32]>, most: usize) -> Self {
        let mut tree =
            Self { tokens: Vec::new(), positions: Vec::new(), lines: Vec::new(), bounds: vec![0] };
        let mut previous: &[u32] = &[];
        for row in rows {
            let shared = row.iter().zip(previous).take_while(|(own, other)| own == other).count();
            let tokens = tree.tokens.len() + row.len() - shared;
            let is_full =
                tokens > most || tree.lines.len() + row.len() > most.saturating_mul(MOST_SHARING);
            if is_full && !previous.is_empty() {
                break;
            }
            let start = tree.lines.len() - previous.len();
            tree.lines.extend_from_within(start..start + shared);
            tree.lines.extend(tree.tokens.len() as u32..tokens as u32);
            tree.tokens.extend_from_slice(&row[shared..]);
            tree.positions.extend(shared..row.len());
            tree.bounds.push(tree.lines.len());
            previous = row;
        }
        tree
    }

    /// The rows that it took, as places among its distinct tokens.
    pub fn rows(&self) -> impl ExactSizeIterator<Item = &[u32]> {
        self.bounds.windows(2).map(|row| &self.lines[row[0]..row[1]])
    }

    /// The last hidden states of the distinct tokens, or of the decoder's outputs among them.
    pub fn hidden(&self, decoder: &Decoder) -> Result<Tensor> {
        let Decoder { architecture, kernels, .. } = *decoder;
        let rotary = architecture.rope.table(self.rows().map(<[u32]>::len).max().unwrap_or(0))?;
        let block = |x: &Value, layer: usize| {
            let rows = (&self.lines[..], &self.bounds[..]);
            let options = architecture.attention_in(layer);
            decoder.block(x, layer, |qkv| {
                kernels.attention_with_prefixes(qkv, rows, architecture.heads, &rotary, options)
            })
        };
        Ok(decoder.run(&self.tokens, self.positions.iter().copied(), block)?.tensor().clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_context_is_held_once_for_all_its_choices() {
        let rows: [&[u32]; 5] = [&[7, 8, 9, 1], &[7, 8, 9, 2, 3], &[7, 8, 9], &[5, 8], &[6]];
        let tree = PrefixTree::new(rows.into_iter(), 8);
        assert_eq!(tree.tokens, [7, 8, 9, 1, 2, 3, 5, 8]);
        assert_eq!(tree.positions, [0, 1, 2, 3, 3, 4, 0, 1]);
        let expected: [&[u32]; 4] = [&[0, 1, 2, 3], &[0, 1, 2, 4, 5], &[0, 1, 2], &[6, 7]];
        assert_eq!(Vec::from_iter(tree.rows()), expected);
        assert_eq!(PrefixTree::new(rows.into_iter(), 1).rows().len(), 1);
    }
}
