//! Losses without gradients: logits live in one cache-sized tile, under a running log-sum-exp.

use rayon::prelude::*;

use crate::cpu::gemm::{Output, multiply, task_rows};
use crate::cpu::matrix::Matrix;
use crate::cpu::quantized::Tokens;
use crate::cpu::simd::{Simd, dispatch, max, sum, update};
use crate::ops::chunks;
use crate::ops::packed::FusedWeight;

/// Vocabulary entries per tile.
const TILE: usize = 768;
/// One cache line more, so that the lines of a tile fall into different cache sets.
const STRIDE: usize = TILE + 16;

/// What is known of one token after some tiles.
#[derive(Clone, Copy)]
struct Running {
    top: f32,
    /// Σ exp(logit − top)
    total: f64,
    target_logit: f32,
}

pub(super) fn token_losses(
    hidden: Matrix,
    head: &FusedWeight,
    vocabulary: usize,
    targets: &[u32],
    softcap: Option<f64>,
) -> Vec<f64> {
    let step = task_rows(targets.len());
    let mut losses = vec![0.0; targets.len()];
    let tasks = losses.par_chunks_mut(step).zip(targets.par_chunks(step)).enumerate();
    tasks.for_each_init(Vec::new, |tile, (index, (losses, targets))| {
        tile.resize(step * STRIDE, 0.0);
        let hidden = hidden.slice_rows(index * step..index * step + targets.len());
        let start = Running { top: f32::NEG_INFINITY, total: 0.0, target_logit: 0.0 };
        let mut tokens = vec![start; targets.len()];
        let mut quantized = None;
        for ids in chunks(vocabulary, TILE) {
            match head {
                FusedWeight::Floats(head) => {
                    multiply(hidden, head, ids.clone(), Output::replace(tile, STRIDE))
                }
                FusedWeight::Quantized(head) => {
                    let hidden = quantized.get_or_insert_with(|| Tokens::new(hidden));
                    head.multiply(hidden, ids.clone(), None, tile, STRIDE);
                }
            }
            for ((token, &target), logits) in
                tokens.iter_mut().zip(targets).zip(tile.chunks_mut(STRIDE))
            {
                dispatch!(absorb(token, &mut logits[..ids.len()], softcap));
                if ids.contains(&(target as usize)) {
                    token.target_logit = logits[target as usize - ids.start];
                }
            }
        }
        for (loss, token) in losses.iter_mut().zip(tokens) {
            *loss = f64::from(token.top) - f64::from(token.target_logit) + token.total.ln();
        }
    });
    losses
}

#[inline(always)]
fn absorb<S: Simd>(simd: S, token: &mut Running, logits: &mut [f32], softcap: Option<f64>) {
    if let Some(cap) = softcap {
        update!(simd, logits, [], |x, []| x.softcapped(cap as f32));
    }
    let top = max(simd, logits);
    if top > token.top {
        token.total *= (f64::from(token.top) - f64::from(top)).exp();
        token.top = top;
    }
    let top = token.top;
    token.total += f64::from(sum!(simd, [logits], |[x]| (x - top).exp()));
}
