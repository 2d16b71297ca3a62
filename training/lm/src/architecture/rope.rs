//! The frequencies of the rotary embedding, and the ways of stretching them to longer contexts.

use std::f64::consts::TAU;
use std::sync::{Arc, Mutex, PoisonError};

use tokensift_kernels::Rotary;

use super::Fields;

#[derive(Clone, Debug)]
pub(crate) struct Rope {
    /// `max_position_embeddings`
    pub positions: usize,
    frequencies: Vec<f32>,
    gain: f32,
    /// Dynamic scaling changes nothing up to this length. Beyond it, it would make a row's result
    /// depend on the longest row seen, so such rows are refused. So are rows beyond a position table.
    longest: usize,
    /// The longest table so far, and its positions.
    table: Arc<Mutex<Option<(usize, Rotary)>>>,
}

impl Rope {
    /// No rotation, for a model with this many learned positions.
    pub fn none(positions: usize) -> Self {
        Self {
            positions,
            frequencies: Vec::new(),
            gain: 1.0,
            longest: positions,
            table: Arc::default(),
        }
    }

    /// For rotating a `share` of each head. `base_key` is where `transformers` 4 has the base.
    pub fn parse(
        config: Fields,
        base_key: &str,
        share: f64,
        head_size: usize,
    ) -> Result<Self, String> {
        let (key, rope) = config.rope();
        let base = rope.number("rope_theta", Some(config.number(base_key, Some(10_000.0))?))?;
        let rotated = (head_size as f64 * share) as usize;
        if rotated > head_size || !rotated.is_multiple_of(2) {
            return Err(format!(
                "the rotary embedding would turn {rotated} of a head's {head_size} entries, but it turns pairs"
            ));
        }
        let positions = config.size("max_position_embeddings", Some(2048))?;
        let trained = || rope.number("original_max_position_embeddings", Some(positions as f64));
        let kind = rope.text("rope_type", Some(rope.text("type", Some("default"))?))?;
        let factor = if kind == "default" { 1.0 } else { rope.number("factor", None)? };
        let natural: Vec<f64> =
            (0..rotated / 2).map(|pair| base.powf(-2.0 * pair as f64 / rotated as f64)).collect();

        // How far each pair moves from its natural frequency to that frequency over `factor`.
        let (mut gain, mut longest) = (1.0, usize::MAX);
        let slowed: Vec<f64> = match kind {
            "default" | "linear" => vec![1.0; natural.len()],
            "dynamic" => {
                longest = positions;
                vec![0.0; natural.len()]
            }
            "llama3" => {
                let (low, high) =
                    (rope.number("low_freq_factor", None)?, rope.number("high_freq_factor", None)?);
                let trained = trained()?;
                natural.iter().map(|rate| (high - trained * rate / TAU) / (high - low)).collect()
            }
            "yarn" if rope.0["mscale"].is_null() => {
                gain = rope.number("attention_factor", Some(1.0 + 0.1 * factor.max(1.0).ln()))?;
                let trained = trained()?;
                let pair_with = |turns: f64| {
                    rotated as f64 * (trained / (turns * TAU)).ln() / (2.0 * base.ln())
                };
                let fast = pair_with(rope.number("beta_fast", Some(32.0))?);
                let mut ramp = (fast, pair_with(rope.number("beta_slow", Some(1.0))?));
                if rope.flag("truncate", true)? {
                    ramp = (ramp.0.floor(), ramp.1.ceil());
                }
                let (first, last) = (ramp.0.max(0.0), ramp.1.min(rotated as f64 - 1.0));
                let slowed = |pair| (pair as f64 - first) / (last - first).max(1e-3);
                (0..natural.len()).map(slowed).collect()
            }
            _ => {
                return Err(format!(
                    "{key} is {}, but tokensift has default, linear, dynamic, llama3 and yarn without mscale",
                    rope.0
                ));
            }
        };
        let blend = |(rate, slowed): (&f64, f64)| {
            (rate + slowed.clamp(0.0, 1.0) * (rate / factor - rate)) as f32
        };
        Ok(Self {
            positions,
            frequencies: natural.iter().zip(slowed).map(blend).collect(),
            gain: gain as f32,
            longest,
            table: Arc::default(),
        })
    }

    pub fn table(&self, positions: usize) -> candle_core::Result<Rotary> {
        if positions > self.longest {
            candle_core::bail!(
                "a row has {positions} tokens, but this model is run up to {}\nhelp: tokenize into shorter rows",
                self.longest
            );
        }
        let mut table = self.table.lock().unwrap_or_else(PoisonError::into_inner);
        table.take_if(|table| table.0 < positions);
        let positions = positions.next_power_of_two();
        let new = || (positions, Rotary::new(&self.frequencies, self.gain, positions));
        Ok(table.get_or_insert_with(new).1.clone())
    }
}
