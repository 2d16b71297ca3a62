//! The merges of a byte-level BPE model, applied to one word.

use std::borrow::Cow;

use rustc_hash::FxHashMap;
use serde::Deserialize;
use serde_json::value::RawValue;
use tokenizers_stable::{Model, Result, Tokenizer};

use super::ranks::{NO_TOKEN, Ranks};

/// The time for a word grows with the square of its length, so longer ones go to the library.
const LONGEST: usize = 254;

/// A string of the file, which is copied only if it has escapes.
#[derive(Deserialize, PartialEq, Eq, Hash)]
struct Spelling<'a>(#[serde(borrow)] Cow<'a, str>);

#[derive(Deserialize)]
pub(super) struct ModelSpec<'a> {
    dropout: Option<f64>,
    continuing_subword_prefix: Option<String>,
    end_of_word_suffix: Option<String>,
    ignore_merges: Option<bool>,
    #[serde(borrow)]
    vocab: FxHashMap<Spelling<'a>, u32>,
    /// Each is `"left right"` or `["left", "right"]`.
    #[serde(borrow)]
    merges: Vec<&'a RawValue>,
}

pub(super) struct Merges {
    byte_ids: [u32; 256],
    ranks: Ranks,
    /// The same by two bytes.
    byte_ranks: Vec<u32>,
    /// By rank, the token that a merge makes.
    results: Vec<u32>,
    /// Whether a word that is a token is that token, whatever the merges make of it.
    ignore_merges: bool,
}

/// A byte's character in the vocabulary: itself if that is printable, or else one from U+0100 on.
fn spell(byte: u8) -> char {
    let code = match u32::from(byte) {
        low @ 0..=0x20 => 0x100 + low,
        middle @ 0x7f..=0xa0 => 0x121 + middle - 0x7f,
        0xad => 0x143,
        printable => printable,
    };
    char::from_u32(code).unwrap_or_default()
}

impl Merges {
    /// `None` if the model has a feature that this lacks, or cannot spell every text.
    pub fn new(spec: &ModelSpec) -> Option<Self> {
        let affixes = [&spec.continuing_subword_prefix, &spec.end_of_word_suffix];
        let has_affix = affixes.into_iter().flatten().any(|affix| !affix.is_empty());
        if spec.dropout.is_some() || has_affix {
            return None;
        }
        let id = |token: &str| spec.vocab.get(&Spelling(token.into())).copied();
        let mut byte_ids = [0; 256];
        // UTF-8 has no use for the other bytes, and some vocabularies lack them.
        for byte in (0..=0xbf).chain(0xc2..=0xf4) {
            byte_ids[usize::from(byte)] = id(spell(byte).encode_utf8(&mut [0; 4]))?;
        }
        let mut pairs = Vec::new();
        let mut results = Vec::new();
        for merge in spec.merges.iter().map(|merge| merge.get()) {
            let mut add = |left: &str, right: &str| {
                pairs.push([id(left)?, id(right)?]);
                results.push(id(&[left, right].concat())?);
                Some(())
            };
            if merge.starts_with('[') {
                let [left, right]: [Spelling; 2] = serde_json::from_str(merge).ok()?;
                add(&left.0, &right.0)?;
            } else {
                let both: Spelling = serde_json::from_str(merge).ok()?;
                both.0.split_once(' ').and_then(|(left, right)| add(left, right))?;
            }
        }
        let ranks = Ranks::new(&pairs)?;
        let byte_ranks =
            (0..1 << 16).map(|at| ranks.get(byte_ids[at >> 8], byte_ids[at & 0xff])).collect();
        let fits = results.iter().chain(&byte_ids).all(|&id| id < NO_TOKEN);
        let ignore_merges = spec.ignore_merges == Some(true);
        fits.then_some(Self { byte_ids, ranks, byte_ranks, results, ignore_merges })
    }

    /// Adds the ids of `word`, which is not empty, to `out`.
    pub fn encode(&self, word: &[u8], stable: &Tokenizer, out: &mut Vec<u32>) -> Result<()> {
        let spelled = || String::from_iter(word.iter().copied().map(spell));
        if word.len() > LONGEST {
            out.extend(stable.get_model().tokenize(&spelled())?.iter().map(|token| token.id));
        } else if let Some(id) =
            self.ignore_merges.then(|| stable.get_model().token_to_id(&spelled())).flatten()
        {
            out.push(id);
        } else if word.len() <= 14 {
            self.merge_all::<16>(word, out);
        } else {
            self.merge_all::<{ LONGEST + 2 }>(word, out);
        }
        Ok(())
    }

    /// Takes the merge of the lowest rank, the leftmost of its kind, until none is left. The tokens are a
    /// linked list between two that never merge, and each stays at the place of its first byte.
    fn merge_all<const ROOM: usize>(&self, word: &[u8], out: &mut Vec<u32>) {
        let mut ids = [NO_TOKEN; ROOM];
        let mut before: [u8; ROOM] = std::array::from_fn(|at| (at as u8).wrapping_sub(1));
        let mut after: [u8; ROOM] = std::array::from_fn(|at| (at as u8).wrapping_add(1));
        // For each token with the next: their rank, above 8 bits of its place.
        let mut orders = [u32::MAX; ROOM];
        let order = |rank: u32, at: usize| rank << 8 | at as u32;
        let mut previous = 0;
        for (at, byte) in (1..ROOM).zip(word.iter().copied().map(usize::from)) {
            ids[at] = self.byte_ids[byte];
            orders[at - 1] = order(self.byte_ranks[previous << 8 | byte], at - 1);
            previous = byte;
        }
        orders[0] = u32::MAX;
        loop {
            let best = orders[..word.len()].iter().fold(u32::MAX, |best, &order| best.min(order));
            let Some(&id) = self.results.get(best as usize >> 8) else { break };
            let at = best as usize % ROOM;
            let left = usize::from(before[at]) % ROOM;
            let gone = usize::from(after[at]) % ROOM;
            let right = usize::from(after[gone]) % ROOM;
            ids[at] = id;
            after[at] = right as u8;
            before[right] = at as u8;
            orders[gone] = u32::MAX;
            orders[left] = order(self.ranks.get(ids[left], id), left);
            orders[at] = order(self.ranks.get(id, ids[right]), at);
        }
        let mut at = 1;
        while at <= word.len() {
            out.push(ids[at]);
            at = after[at].into();
        }
    }
}
