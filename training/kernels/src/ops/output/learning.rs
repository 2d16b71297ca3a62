//! The loss and its gradients, one chunk of tokens at a time.

use rayon::prelude::*;

use super::{Divergence, Learned};
use crate::cpu::gemm::{Output, Panels, product, product_into};
use crate::cpu::matrix::Matrix;
use crate::cpu::parallel::{build_flat, build_rows};
use crate::cpu::simd::{Simd, dispatch, exponentiate, log_sum_exp, sum, update};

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
    fn new(head: Matrix, tokens: usize) -> Self {
        let stride = (head.rows().div_ceil(16) | 1) * 16;
        let data = build_flat(tokens.min(CHUNK) * stride, |_, _| {});
        Self { head: Panels::new(head.transposed()), vocabulary: head.rows(), stride, data }
    }

    /// Computes a line of logits for each line of `hidden`.
    fn compute(&mut self, hidden: Matrix) -> Vec<&mut [f32]> {
        let data = &mut self.data[..hidden.rows() * self.stride];
        product_into(hidden, &self.head, Output::replace(data, self.stride));
        data.chunks_mut(self.stride).map(|line| &mut line[..self.vocabulary]).collect()
    }
}

/// `inputs` are the hidden states and the head, then the teacher's if there is one.
pub(super) fn loss_and_gradients(learned: &Learned, inputs: &[Matrix]) -> (f64, [Vec<f32>; 2]) {
    let (all_hidden, head, tokens) = (inputs[0], inputs[1], learned.lines.len());
    let width = head.cols();
    let hidden = build_rows((tokens, width), |token, out| {
        out.copy_from_slice(all_hidden.row(learned.lines[token] as usize));
    });
    let head_panels = Panels::new(head);
    let mut logits = Logits::new(head, tokens);
    let mut teacher =
        learned.teacher.as_ref().map(|teacher| (Logits::new(inputs[3], tokens), teacher));

    let mut loss = 0.0;
    let mut d_hidden = build_flat(all_hidden.data().len(), |_, _| {});
    let mut d_head = build_flat(head.data().len(), |_, _| {});
    for first in (0..tokens).step_by(CHUNK) {
        let chunk = first..tokens.min(first + CHUNK);
        let hidden = Matrix::new(&hidden, width).slice_rows(chunk.clone());
        let lines = logits.compute(hidden).into_par_iter().zip(chunk.clone());
        let learn = |line: &mut [f32], token: usize| {
            dispatch!(cross_entropy(line, learned.targets[token] as usize, learned.weights[token]))
        };
        let losses: Vec<f32> = match &mut teacher {
            None => lines.map(|(line, token)| learn(line, token)).collect(),
            Some((taught, teacher)) => lines
                .zip(taught.compute(inputs[2].slice_rows(chunk.clone())))
                .map(|((line, token), taught)| {
                    let shared = line.len().min(taught.len());
                    let pull = &mut taught[..shared];
                    let (own, weight) = (&line[..shared], teacher.weights[token]);
                    let divergence = match teacher.divergence {
                        Divergence::StudentFirst => dispatch!(student_first(own, pull, weight)),
                        Divergence::TeacherFirst => dispatch!(teacher_first(own, pull, weight)),
                    };
                    let total = divergence + learn(line, token);
                    line.iter_mut().zip(pull).for_each(|(slope, pull)| *slope += *pull);
                    total
                })
                .collect(),
        };
        loss += losses.into_iter().map(f64::from).sum::<f64>();

        let slopes = Matrix::new(&logits.data, logits.stride)
            .slice_rows(0..chunk.len())
            .slice_cols(0..head.rows());
        let ((), gradients) = rayon::join(
            || {
                product_into(
                    slopes.transposed(),
                    &Panels::new(hidden),
                    Output::add(&mut d_head, width),
                )
            },
            || product(slopes, &head_panels, None),
        );
        for (&line, gradient) in learned.lines[chunk].iter().zip(gradients.chunks(width)) {
            d_hidden[line as usize * width..][..width].copy_from_slice(gradient);
        }
    }
    (loss, [d_hidden, d_head])
}

/// Returns the weighted cross-entropy, and replaces `logits` by its gradient.
#[inline(always)]
fn cross_entropy<S: Simd>(simd: S, logits: &mut [f32], target: usize, weight: f32) -> f32 {
    let target_logit = logits[target];
    let (top, total) = exponentiate(simd, logits);
    let scale = weight / total;
    update!(simd, logits, [], |x, []| x * scale);
    logits[target] -= weight;
    weight * (top - target_logit + total.ln())
}

/// Returns the weighted KL(student ‖ teacher), and replaces `teacher` by the gradient with respect
/// to `student`, which is p·(log p − log q − KL).
#[inline(always)]
fn student_first<S: Simd>(simd: S, student: &[f32], teacher: &mut [f32], weight: f32) -> f32 {
    let (own, other) = (log_sum_exp(simd, student), log_sum_exp(simd, teacher));
    update!(simd, teacher, [student], |t, [s]| (s - own) - (t - other));
    let kl = sum!(simd, [student, teacher], |[s, ratio]| (s - own).exp() * ratio);
    update!(simd, teacher, [student], |ratio, [s]| (s - own).exp() * (ratio - kl) * weight);
    weight * kl
}

/// Returns the weighted KL(teacher ‖ student), and replaces `teacher` by the gradient with respect
/// to `student`, which is p − q.
#[inline(always)]
fn teacher_first<S: Simd>(simd: S, student: &[f32], teacher: &mut [f32], weight: f32) -> f32 {
    let (own, other) = (log_sum_exp(simd, student), log_sum_exp(simd, teacher));
    let kl = sum!(simd, [student, teacher], |[s, t]| (t - other).exp() * ((t - other) - (s - own)));
    update!(simd, teacher, [student], |t, [s]| ((s - own).exp() - (t - other).exp()) * weight);
    weight * kl
}
