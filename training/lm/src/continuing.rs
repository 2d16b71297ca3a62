//! Continuations of a prompt: how likely a given one is, and the one that the model would write.

use candle_core::Tensor;
use tokensift_datasets::Row;
use tokensift_kernels::{Kernels, Past, Rotary, Value, to_host};

use crate::config::Family;
use crate::qwen2::Qwen2;
use crate::{Batch, Model, Result};

/// A context and its continuation, end to end.
pub(crate) struct Continued {
    pub tokens: Vec<u32>,
    /// The tokens of the continuation: at least one, and fewer than all.
    pub length: usize,
}

/// What is kept of one row between two tokens.
enum Memory {
    /// By layer.
    Own(Vec<Past>),
    Qwen2(Box<Qwen2>),
}

impl Model {
    /// The most likely token after each line of `hidden`.
    fn most_likely(&self, hidden: &Tensor) -> Result<Vec<u32>> {
        let [hidden, head] = [hidden, self.head()?].map(|tensor| Value::constant(tensor.clone()));
        Ok(Kernels::FUSED.linear(&hidden, &head, None)?.tensor().argmax(1)?.to_vec1()?)
    }

    /// Each continuation's log-likelihood, and if `check_greedy`, whether the model would write it.
    /// Only the continuations pass through the output layer.
    pub(crate) fn likelihoods(
        &self,
        all: &[Continued],
        check_greedy: bool,
    ) -> Result<Vec<(f64, bool)>> {
        let input =
            |(one, id): (&Continued, u64)| Row::new(id, one.tokens[..one.tokens.len() - 1].into());
        let batch = Batch::new(&all.iter().zip(0..).map(input).collect::<Vec<_>>());
        let mut results = Vec::new();
        for (_, piece) in self.passes(&batch) {
            let own = &all[results.len()..][..piece.ids().len()];
            let (mut lines, mut targets) = (Vec::new(), Vec::new());
            for (one, row) in own.iter().zip(piece.rows()) {
                lines.extend((row.end - one.length..row.end).map(|line| line as u32));
                targets.extend_from_slice(&one.tokens[one.tokens.len() - one.length..]);
            }
            let hidden = self.hidden(&self.params().constants(), &piece)?;
            let hidden = hidden.tensor().index_select(&Tensor::new(lines, self.device())?, 0)?;
            let losses =
                to_host(&[&Kernels::FUSED.token_losses(&hidden, self.head()?, &targets)?])?;
            let best = if check_greedy { self.most_likely(&hidden)? } else { Vec::new() };
            let mut first = 0;
            for one in own {
                let place = first..first + one.length;
                let greedy = best.get(place.clone()) == targets.get(place.clone());
                results.push((-losses[place].iter().sum::<f64>(), greedy));
                first += one.length;
            }
        }
        Ok(results)
    }

    /// Continues each of `prompts`, none of them empty, with the most likely tokens, until it has
    /// `most` new ones or `is_done` says so of them.
    pub fn generate(
        &self,
        prompts: &[Vec<u32>],
        most: usize,
        is_done: impl Fn(&[u32]) -> Result<bool>,
    ) -> Result<Vec<Vec<u32>>> {
        let Some(longest) = prompts.iter().map(Vec::len).max() else { return Ok(Vec::new()) };
        let rotary = self.config().rope.table(longest + most)?;
        let (mut open, mut lines) = (Vec::new(), Vec::new());
        for (index, prompt) in prompts.iter().enumerate() {
            let (memory, hidden) = self.read_prompt(prompt, longest + most, &rotary)?;
            lines.push(hidden.narrow(0, prompt.len() - 1, 1)?);
            open.push((index, memory));
        }
        let (mut written, mut hidden) = (vec![Vec::new(); prompts.len()], Tensor::cat(&lines, 0)?);
        loop {
            let mut latest = Vec::new();
            for (row, token) in
                std::mem::take(&mut open).into_iter().zip(self.most_likely(&hidden)?)
            {
                written[row.0].push(token);
                if written[row.0].len() < most && !is_done(&written[row.0])? {
                    latest.push(token);
                    open.push(row);
                }
            }
            if open.is_empty() {
                return Ok(written);
            }
            hidden = self.read_next(open.iter_mut().map(|row| &mut row.1), &latest, &rotary)?;
        }
    }

    fn read_prompt(
        &self,
        prompt: &[u32],
        positions: usize,
        rotary: &Rotary,
    ) -> Result<(Memory, Tensor)> {
        let (config, mut layers) = (self.config(), Vec::new());
        if config.family == Family::Qwen2 {
            let mut trunk = Qwen2::new(self, positions)?;
            let hidden = trunk.extend(self, prompt)?;
            return Ok((Memory::Qwen2(trunk.into()), hidden));
        }
        let hidden = config.trunk_with(self.params(), prompt, |_, projected| {
            layers.push(Past::new(projected.tensor(), config.heads, rotary)?);
            Kernels::FUSED.attention(projected, &[0, prompt.len()], config.heads, rotary)
        })?;
        Ok((Memory::Own(layers), hidden))
    }

    /// The hidden states after one more token in each of `rows`.
    fn read_next<'a>(
        &self,
        rows: impl Iterator<Item = &'a mut Memory>,
        tokens: &[u32],
        rotary: &Rotary,
    ) -> Result<Tensor> {
        let (mut own, mut lines) = (Vec::new(), Vec::new());
        for (memory, &token) in rows.zip(tokens) {
            match memory {
                Memory::Own(layers) => own.push(layers),
                Memory::Qwen2(trunk) => lines.push(trunk.extend(self, &[token])?),
            }
        }
        if own.is_empty() {
            return Ok(Tensor::cat(&lines, 0)?);
        }
        Ok(self.config().trunk_with(self.params(), tokens, |layer, projected| {
            let pasts = own.iter_mut().map(|layers| &mut layers[layer]).collect();
            Past::extend(pasts, projected.tensor(), rotary).map(Value::constant)
        })?)
    }
}
