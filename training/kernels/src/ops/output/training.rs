//! The loss and its gradients, one chunk of tokens at a time.

use rayon::prelude::*;

use super::{Divergence, LossTokens};
use crate::Precision;
use crate::cpu::gemm::{Output, Panels, product, product_into};
use crate::cpu::matrix::Matrix;
use crate::cpu::parallel::{build_flat, build_rows};
use crate::cpu::simd::{Simd, dispatch, log_sum_exp, sum, update};
use crate::ops::chunks;
use crate::ops::classes::cross_entropy_line;

/// Tokens whose logits exist at once.
const CHUNK: usize = 384;

/// One model's logits for a chunk.
struct Logits {
    head: Panels,
    vocabulary: usize,
    /// An odd number of cache lines, so that neighbouring lines fall into different cache sets.
    stride: usize,
    data: Vec<f32>,
}

impl Logits {
    fn new(head: Matrix, tokens: usize, precision: Precision) -> Self {
        let stride = (head.rows().div_ceil(16) | 1) * 16;
        let data = build_flat(tokens.min(CHUNK) * stride, |_, _| {});
        Self {
            head: Panels::in_precision(head.transposed(), precision),
            vocabulary: head.rows(),
            stride,
            data,
        }
    }

    /// Computes a line of logits for each line of `hidden`.
    fn compute(&mut self, hidden: Matrix) -> Vec<&mut [f32]> {
        let data = &mut self.data[..hidden.rows() * self.stride];
        product_into(hidden, &self.head, Output::replace(data, self.stride));
        data.chunks_mut(self.stride).map(|line| &mut line[..self.vocabulary]).collect()
    }
}

/// `inputs` are the hidden states and the head, then the teacher's if there is one.
pub(super) fn loss_and_gradients(
    kept: &LossTokens,
    inputs: &[Matrix],
    precision: Precision,
) -> (f64, Vec<Vec<f32>>) {
    let (all_hidden, head, tokens) = (inputs[0], inputs[1], kept.lines.len());
    let width = head.cols();
    let hidden = build_rows((tokens, width), |token, out| {
        out.copy_from_slice(all_hidden.row(kept.lines[token] as usize));
    });
    let head_panels = Panels::in_precision(head, precision);
    let mut logits = Logits::new(head, tokens, precision);
    let mut teacher =
        kept.teacher.as_ref().map(|teacher| (Logits::new(inputs[3], tokens, precision), teacher));

    let mut loss = 0.0;
    let mut d_hidden = build_flat(all_hidden.data().len(), |_, _| {});
    let mut d_head = build_flat(head.data().len(), |_, _| {});
    for chunk in chunks(tokens, CHUNK) {
        let hidden = Matrix::new(&hidden, width).slice_rows(chunk.clone());
        let lines = logits.compute(hidden).into_par_iter().zip(chunk.clone());
        let learn = |line: &mut [f32], token: usize| {
            dispatch!(cross_entropy_line(line, kept.targets[token] as usize, kept.weights[token]))
        };
        let losses: Vec<f32> = match &mut teacher {
            None => lines.map(|(line, token)| learn(line, token)).collect(),
            Some((taught, teacher)) => lines
                .zip(taught.compute(inputs[2].slice_rows(chunk.clone())))
                .map(|((line, token), taught)| {
                    let shared = line.len().min(taught.len());
                    let pull = &mut taught[..shared];
                    let (own, weight) = (&line[..shared], teacher.weights[token]);
                    let kl = dispatch!(divergence(teacher.divergence, own, pull));
                    let total = weight * kl + learn(line, token);
                    line.iter_mut().zip(pull).for_each(|(slope, pull)| *slope += *pull * weight);
                    total
                })
                .collect(),
        };
        loss += losses.into_iter().map(f64::from).sum::<f64>();

        let slopes = Matrix::new(&logits.data, logits.stride)
            .slice_rows(0..chunk.len())
            .slice_cols(0..head.rows());
        let out = Output::add(&mut d_head, width);
        let ((), gradients) = rayon::join(
            || product_into(slopes.transposed(), &Panels::in_precision(hidden, precision), out),
            || product(slopes, &head_panels, None),
        );
        for (&line, gradient) in kept.lines[chunk].iter().zip(gradients.chunks(width)) {
            d_hidden[line as usize * width..][..width].copy_from_slice(gradient);
        }
    }
    (loss, vec![d_hidden, d_head])
}

/// Returns the divergence, and replaces `teacher` by its gradient with respect to `student`. That is
/// p·(log p − log q − KL) for KL(student ‖ teacher), and p − q for the other direction.
#[inline(always)]
fn divergence<S: Simd>(simd: S, which: Divergence, student: &[f32], teacher: &mut [f32]) -> f32 {
    let own = log_sum_exp(simd, student);
    let other = log_sum_exp(simd, teacher);
    if which == Divergence::StudentFirst {
        update!(simd, teacher, [student], |t, [s]| (s - own) - (t - other));
        let kl = sum!(simd, [student, teacher], |[s, ratio]| (s - own).exp() * ratio);
        update!(simd, teacher, [student], |ratio, [s]| (s - own).exp() * (ratio - kl));
        return kl;
    }
    let kl = sum!(simd, [student, teacher], |[s, t]| (t - other).exp() * ((t - other) - (s - own)));
    update!(simd, teacher, [student], |t, [s]| (s - own).exp() - (t - other).exp());
    kl
}
