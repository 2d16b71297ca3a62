//! Continuations of a prompt: how likely a given one is, and the one that the model would write.

use candle_core::Tensor;
use tokensift_kernels::{Kernels, KvCache, Value, to_host};

use crate::decoder::Decoder;
use crate::prefix_tree::PrefixTree;
use crate::{Model, Result};

/// A context and its continuation, end to end.
pub(crate) struct Continuation {
    pub tokens: Vec<u32>,
    /// The tokens of the continuation: at least one, and fewer than all.
    pub length: usize,
}

/// A row that is being generated.
struct Open {
    /// The number of its prompt.
    index: usize,
    /// By layer.
    caches: Vec<KvCache>,
}

impl Model {
    /// The most likely token after each line of `hidden`.
    fn most_likely(&self, hidden: &Tensor) -> Result<Vec<u32>> {
        let [hidden, head] = [hidden, self.head()?].map(|tensor| Value::constant(tensor.clone()));
        Ok(Kernels::FUSED.linear(&hidden, &head, None)?.tensor().argmax(1)?.to_vec1()?)
    }

    /// Each continuation's log-likelihood, and if `check_greedy`, whether the model would write it.
    /// Neighbours compute the tokens that they both start with once, and only the continuations pass
    /// through the last layer's MLP and the output layer.
    pub(crate) fn likelihoods(
        &self,
        all: &[Continuation],
        check_greedy: bool,
    ) -> Result<Vec<(f64, bool)>> {
        let weights = self.params().constants();
        let decoder = Decoder::new(&self.config().architecture, Kernels::FUSED, &weights);
        let mut results = Vec::new();
        while results.len() < all.len() {
            let rest = &all[results.len()..];
            let inputs = rest.iter().map(|one| &one.tokens[..one.tokens.len() - 1]);
            let tree = PrefixTree::new(inputs, self.micro_batch_tokens());
            let own = &rest[..tree.rows().len()];
            let (mut lines, mut targets) = (Vec::new(), Vec::new());
            for (one, row) in own.iter().zip(tree.rows()) {
                lines.extend_from_slice(&row[row.len() - one.length..]);
                targets.extend_from_slice(&one.tokens[one.tokens.len() - one.length..]);
            }
            let hidden = tree.hidden(&Decoder { outputs: Some(&lines), ..decoder })?;
            let losses = to_host(&[&self.output_losses(&hidden, &targets, Kernels::FUSED)?])?;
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

    /// Continues each of `prompts`, none of them empty, by greedy decoding with a KV cache, until it
    /// has `most` new ones or `is_done` says so of them.
    pub fn generate(
        &self,
        prompts: &[Vec<u32>],
        most: usize,
        is_done: impl Fn(&[u32]) -> Result<bool>,
    ) -> Result<Vec<Vec<u32>>> {
        let Some(longest) = prompts.iter().map(Vec::len).max() else { return Ok(Vec::new()) };
        let weights = self.params().constants();
        let decoder = Decoder::new(&self.config().architecture, Kernels::FUSED, &weights);
        let rotary = decoder.architecture.rope.table(longest + most)?;

        // Prefill, one prompt at a time.
        let mut open = Vec::new();
        let mut lines = Vec::new();
        for (index, prompt) in prompts.iter().enumerate() {
            let mut caches = Vec::new();
            let block = |x: &Value, layer| {
                decoder.block(x, layer, |qkv| {
                    let cache = KvCache::new(qkv.tensor(), decoder.architecture.heads, &rotary)?;
                    caches.push(cache.with_options(decoder.architecture.attention_in(layer)));
                    decoder.attention(qkv, layer, &[0, prompt.len()], &rotary)
                })
            };
            let hidden = decoder.run(prompt, 0..prompt.len(), block)?;
            lines.push(hidden.tensor().narrow(0, prompt.len() - 1, 1)?);
            open.push(Open { index, caches });
        }

        // Decode, one token of every open row at a time.
        let mut written = vec![Vec::new(); prompts.len()];
        loop {
            let next = self.most_likely(&Tensor::cat(&std::mem::take(&mut lines), 0)?)?;
            let (mut latest, mut positions) = (Vec::new(), Vec::new());
            for (row, token) in std::mem::take(&mut open).into_iter().zip(next) {
                let own = &mut written[row.index];
                own.push(token);
                if own.len() < most && !is_done(own)? {
                    latest.push(token);
                    positions.push(prompts[row.index].len() + own.len() - 1);
                    open.push(row);
                }
            }
            if open.is_empty() {
                return Ok(written);
            }
            let block = |x: &Value, layer: usize| {
                let caches = open.iter_mut().map(|row| &mut row.caches[layer]).collect();
                let attend = |qkv: &Value| KvCache::extend(caches, qkv.tensor(), &rotary);
                decoder.block(x, layer, |qkv| attend(qkv).map(Value::constant))
            };
            lines.push(decoder.run(&latest, positions.into_iter(), block)?.tensor().clone());
        }
    }
}
