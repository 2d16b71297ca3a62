//! Attention one strip of queries at a time.
//!
//! A strip's weights over all its keys fit in the cache, so the length × length matrix is never
//! held, and a causal one is mostly not computed above the diagonal. The backward pass computes each
//! strip again. One task is one row with one key head and the query heads that share it.

use std::ops::Range;

use rayon::prelude::*;

use super::Attention;
use crate::cpu::gemm::{Output, Panels, multiply};
use crate::cpu::matrix::Matrix;
use crate::cpu::parallel::build_rows;
use crate::cpu::simd::{Simd, dispatch, exponentiate, update};
use crate::ops::vector::dot;
use crate::ops::{chunks, row_of};

const STRIP: usize = 48;

/// One row's tokens, and the key head that a task works on.
struct Task<'a> {
    attention: &'a Attention,
    tokens: Range<usize>,
    /// The first position whose result is wanted.
    first: usize,
    key_head: usize,
    projected: Matrix<'a>,
}

impl<'a> Task<'a> {
    fn size(&self) -> usize {
        self.attention.heads.size
    }

    /// This row's part of one head of `matrix`.
    fn head<'m>(&self, matrix: Matrix<'m>, head: usize) -> Matrix<'m> {
        matrix
            .slice_rows(self.tokens.clone())
            .slice_cols(head * self.size()..(head + 1) * self.size())
    }

    fn rotated(&self, head: usize, scale: f32) -> Vec<f32> {
        let head = self.head(self.projected, head);
        let mut copy = Vec::with_capacity(head.rows() * head.cols());
        (0..head.rows()).for_each(|token| copy.extend_from_slice(head.row(token)));
        self.attention.rotary.rotate(&mut copy, self.size(), 1.0, scale);
        copy
    }

    fn query_heads(&self) -> Range<usize> {
        let group = self.attention.heads.group();
        self.key_head * group..(self.key_head + 1) * group
    }

    fn queries(&self, head: usize) -> Vec<f32> {
        self.rotated(head, self.scale())
    }

    fn scale(&self) -> f32 {
        self.attention.options.scale(self.attention.heads) as f32
    }

    /// The end of the keys that the queries before `end` see.
    #[inline(always)]
    fn keys_end(&self, end: usize) -> usize {
        self.attention.options.keys_end(end, self.tokens.len())
    }

    /// The lines `strip` of the attention matrix, from a buffer that starts with them.
    fn strip_of<'b>(&self, buffer: &'b [f32], strip: &Range<usize>) -> Matrix<'b> {
        let lines = Matrix::new(buffer, self.stride()).slice_rows(0..strip.len());
        lines.slice_cols(0..self.keys_end(strip.end))
    }

    fn keys(&self) -> Vec<f32> {
        self.rotated(self.attention.heads.queries + self.key_head, 1.0)
    }

    fn values(&self) -> Matrix<'a> {
        let heads = self.attention.heads;
        self.head(self.projected, heads.queries + heads.keys + self.key_head)
    }

    /// The distance between lines of a strip: an odd number of cache lines, so that the entries
    /// of a column do not compete for one cache set.
    fn stride(&self) -> usize {
        (self.tokens.len().div_ceil(16) | 1) * 16
    }
}

/// Memory that a thread keeps from task to task.
#[derive(Default)]
struct Scratch {
    keys_across: Panels,
    keys: Panels,
    values: Panels,
    strip: Panels,
    weights: Vec<f32>,
    slopes: Vec<f32>,
}

impl Scratch {
    /// Fills `weights` with the attention that the queries `strip` pay to each key, but for the
    /// returned factor of each query, which makes its weights sum to one.
    fn attend(&mut self, task: &Task, queries: Matrix, strip: Range<usize>) -> [f32; STRIP] {
        self.weights.resize(self.weights.len().max(STRIP * task.stride()), 0.0);
        let out = Output::replace(&mut self.weights, task.stride());
        let keys = 0..task.keys_end(strip.end);
        multiply(queries.slice_rows(strip.clone()), &self.keys_across, keys, out);
        dispatch!(exponentials(task, &mut self.weights, strip))
    }
}

#[inline(always)]
fn exponentials<S: Simd>(
    simd: S,
    task: &Task,
    scores: &mut [f32],
    strip: Range<usize>,
) -> [f32; STRIP] {
    let options = task.attention.options;
    let mut factors = [0.0; STRIP];
    let lines = strip.clone().zip(scores.chunks_mut(task.stride()));
    for ((position, line), factor) in lines.zip(&mut factors) {
        let visible = options.first_key(position)..task.keys_end(position + 1);
        if let Some(cap) = options.softcap {
            update!(simd, &mut line[visible.clone()], [], |x, []| x.softcapped(cap as f32));
        }
        // Working on whole vectors, with the future at −∞, is faster than stopping at the diagonal.
        let whole = visible.end.next_multiple_of(S::F32_LANES);
        let (seen, future) = line.split_at_mut(whole);
        seen[..visible.start].fill(f32::NEG_INFINITY);
        seen[visible.end..].fill(f32::NEG_INFINITY);
        *factor = 1.0 / exponentiate(simd, seen).1;
        future[..task.keys_end(strip.end).saturating_sub(whole)].fill(0.0);
    }
    factors
}

/// Multiplies the first `len` entries of each line by that line's factor.
#[inline(always)]
fn scale_lines<S: Simd>(simd: S, lines: &mut [f32], stride: usize, len: usize, factors: &[f32]) {
    for (line, &factor) in lines.chunks_mut(stride).zip(factors) {
        update!(simd, &mut line[..len], [], |x, []| x * factor);
    }
}

/// Turns gradients of the weights into gradients of the scores.
#[inline(always)]
fn softmax_backward<S: Simd>(simd: S, slopes: &mut [f32], weights: Matrix) {
    for (index, line) in slopes.chunks_mut(weights.strides().0).take(weights.rows()).enumerate() {
        let (line, weights) = (&mut line[..weights.cols()], weights.row(index));
        let mean = dot(simd, line, weights);
        update!(simd, line, [weights], |slope, [weight]| (slope - mean) * weight);
    }
}

fn forward_task(task: &Task, scratch: &mut Scratch) -> Vec<f32> {
    let (size, length) = (task.size(), task.tokens.len());
    scratch.keys_across.repack(Matrix::new(&task.keys(), size).transposed());
    scratch.values.repack(task.values());
    let mut mixed = vec![0.0; task.query_heads().len() * length * size];
    for (head, mixed) in task.query_heads().zip(mixed.chunks_mut(length * size)) {
        let queries = task.queries(head);
        for start in (task.first..length).step_by(STRIP) {
            let strip = start..length.min(start + STRIP);
            let factors = scratch.attend(task, Matrix::new(&queries, size), strip.clone());
            let (weights, own) =
                (task.strip_of(&scratch.weights, &strip), &mut mixed[strip.start * size..]);
            multiply(weights, &scratch.values, 0..size, Output::replace(own, size));
            dispatch!(scale_lines(own, size, size, &factors[..strip.len()]));
        }
    }
    mixed
}

/// Returns the gradients of the task's query heads, then of its key head and its value head.
fn backward_task(task: &Task, upstream: Matrix, scratch: &mut Scratch) -> Vec<f32> {
    let (size, length, stride) = (task.size(), task.tokens.len(), task.stride());
    let keys = task.keys();
    scratch.keys.repack(Matrix::new(&keys, size));
    scratch.keys_across.repack(Matrix::new(&keys, size).transposed());
    scratch.values.repack(task.values().transposed());
    scratch.slopes.resize(STRIP * stride, 0.0);

    let mut gradients = vec![0.0; (task.query_heads().len() + 2) * length * size];
    let (d_queries, rest) = gradients.split_at_mut(task.query_heads().len() * length * size);
    let (d_keys, d_values) = rest.split_at_mut(length * size);
    for (head, d_queries) in task.query_heads().zip(d_queries.chunks_mut(length * size)) {
        let queries = task.queries(head);
        let queries = Matrix::new(&queries, size);
        for strip in chunks(length, STRIP) {
            let factors = scratch.attend(task, queries, strip.clone());
            let seen = task.keys_end(strip.end);
            let factors = &factors[..strip.len()];
            dispatch!(scale_lines(&mut scratch.weights, stride, seen, factors));
            let weights = task.strip_of(&scratch.weights, &strip);
            let d_mixed = task.head(upstream, head).slice_rows(strip.clone());
            scratch.strip.repack(d_mixed);
            multiply(weights.transposed(), &scratch.strip, 0..size, Output::add(d_values, size));

            let out = Output::replace(&mut scratch.slopes, stride);
            multiply(d_mixed, &scratch.values, 0..seen, out);
            dispatch!(softmax_backward(&mut scratch.slopes, weights));
            let slopes = task.strip_of(&scratch.slopes, &strip);
            let out = Output::replace(&mut d_queries[strip.start * size..], size);
            multiply(slopes, &scratch.keys, 0..size, out);
            scratch.strip.repack(queries.slice_rows(strip));
            multiply(slopes.transposed(), &scratch.strip, 0..size, Output::add(d_keys, size));
        }
        task.attention.rotary.rotate(d_queries, size, -1.0, task.scale());
    }
    task.attention.rotary.rotate(d_keys, size, -1.0, 1.0);
    gradients
}

/// Runs every task, then lays the heads that they return side by side.
///
/// `origin` says, for each of the `heads` of the result, which key head's task returns it and at
/// which place.
fn run_tasks(
    attention: &Attention,
    projected: Matrix,
    work: impl Fn(&Task, &mut Scratch) -> Vec<f32> + Sync,
    heads: usize,
    origin: impl Fn(usize) -> (usize, usize),
) -> Vec<f32> {
    let (bounds, keys, size) = (&attention.bounds, attention.heads.keys, attention.heads.size);
    let results: Vec<Vec<f32>> = (0..(bounds.len() - 1) * keys)
        .into_par_iter()
        .map_init(Scratch::default, |scratch, index| {
            let tokens = bounds[index / keys]..bounds[index / keys + 1];
            let first = attention.firsts[index / keys];
            work(&Task { attention, tokens, first, key_head: index % keys, projected }, scratch)
        })
        .collect();
    let origins: Vec<_> = (0..heads).map(origin).collect();
    build_rows((projected.rows(), heads * size), |token, line| {
        let row = row_of(bounds, token);
        let (position, length) = (token - bounds[row], bounds[row + 1] - bounds[row]);
        for (out, &(key_head, place)) in line.chunks_mut(size).zip(&origins) {
            let result = &results[row * keys + key_head];
            out.copy_from_slice(&result[(place * length + position) * size..][..size]);
        }
    })
}

pub(super) fn forward(attention: &Attention, projected: Matrix) -> Vec<f32> {
    let group = attention.heads.group();
    run_tasks(attention, projected, forward_task, attention.heads.queries, |head| {
        (head / group, head % group)
    })
}

pub(super) fn backward(attention: &Attention, projected: Matrix, upstream: Matrix) -> Vec<f32> {
    let (heads, group) = (attention.heads, attention.heads.group());
    let origin = |head: usize| match head.checked_sub(heads.queries) {
        None => (head / group, head % group),
        Some(later) => (later % heads.keys, group + later / heads.keys),
    };
    let work = |task: &Task, scratch: &mut Scratch| backward_task(task, upstream, scratch);
    run_tasks(attention, projected, work, heads.queries + 2 * heads.keys, origin)
}
