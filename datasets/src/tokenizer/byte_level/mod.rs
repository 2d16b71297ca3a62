//! Encodes with byte-level BPE, the kind of GPT-2, GPT-NeoX, Llama 3 and Qwen.
//!
//! The library still normalizes and finds the words. What is ours is what it spends most time on: the
//! merges, and a cache of words whose lookups overlap. A file with any other feature is left to it.

mod merges;
mod ranks;
#[cfg(test)]
mod tests;
mod words;

use std::borrow::Cow;
use std::sync::{Mutex, PoisonError};

use aho_corasick::{AhoCorasick, Input, Match, MatchKind};
use memchr::memmem::Finder;
use serde::Deserialize;
use serde_json::{Value, json};
use tokenizers::SplitDelimiterBehavior::Isolated;
use tokenizers::normalizers::NFC;
use tokenizers::pipeline::{Normalizer, PreTokenizer, PreTokenizerScratch, Span};
use tokenizers::pre_tokenizers::split::{Split, SplitPattern};
use tokenizers_stable::{AddedToken, Result, Tokenizer};

use self::merges::{Merges, ModelSpec};
use self::words::WordCache;

/// What a `ByteLevel` pre-tokenizer splits by.
const GPT2_WORDS: &str =
    r"'s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+";
/// Threads beyond these share their caches.
const CACHES: usize = 256;

#[derive(Deserialize)]
struct Spec<'a> {
    normalizer: Value,
    pre_tokenizer: Value,
    #[serde(borrow)]
    model: ModelSpec<'a>,
}

pub(super) struct ByteLevelBpe {
    is_nfc: bool,
    split: Split,
    merges: Merges,
    /// Those that are found before normalizing, and after.
    added: [Option<AddedTokens>; 2],
    scratches: Vec<Mutex<Scratch>>,
}

#[derive(Default)]
struct Scratch {
    splitting: PreTokenizerScratch,
    spans: Vec<Span>,
    words: WordCache,
}

struct AddedTokens {
    finder: AhoCorasick,
    /// What all of them start with. For GPT-NeoX's runs of spaces, that is far quicker to find.
    prefix: Finder<'static>,
    /// One without an id hides what it overlaps, and stays text.
    ids: Vec<Option<u32>>,
}

/// The pattern of the words, if `spec` does no more than find those and spell them in bytes.
fn word_pattern(spec: &Value) -> Option<&str> {
    let spells = |own: &Value| own["type"] == "ByteLevel" && own["add_prefix_space"] == false;
    if spells(spec) && spec["use_regex"] != false {
        return Some(GPT2_WORDS);
    }
    let [split, bytes] = &spec["pretokenizers"].as_array()?[..] else { return None };
    let isolates = split["behavior"] == "Isolated" && split["invert"] == false;
    let fits = split["type"] == "Split" && isolates && spells(bytes) && bytes["use_regex"] == false;
    split["pattern"]["Regex"].as_str().filter(|_| fits)
}

impl ByteLevelBpe {
    /// `None` if the tokenizer `json` is of another kind. It has no added tokens yet.
    pub fn read(json: &str) -> Option<Self> {
        let spec: Spec = serde_json::from_str(json).ok()?;
        let is_nfc = spec.normalizer == json!({"type": "NFC"});
        let pattern = SplitPattern::Regex(word_pattern(&spec.pre_tokenizer)?.into());
        let split = Split::native(pattern, Isolated, false).ok()?;
        if split.grammar().is_none() || !(is_nfc || spec.normalizer.is_null()) {
            return None;
        }
        let scratches = (0..CACHES).map(|_| Mutex::default()).collect();
        Some(Self {
            is_nfc,
            split,
            merges: Merges::new(&spec.model)?,
            added: Default::default(),
            scratches,
        })
    }

    /// With those of `stable`, unless one that can occur looks at its neighbours.
    pub fn with_added_tokens(mut self, stable: &Tokenizer) -> Option<Self> {
        let occurs = |token: &AddedToken| !(token.special && stable.get_encode_special_tokens());
        let all = stable.get_added_vocabulary().get_added_tokens_decoder();
        if all.values().any(|own| occurs(own) && (own.single_word || own.lstrip || own.rstrip)) {
            return None;
        }
        for normalized in [false, true] {
            let own = all.iter().filter(|(_, token)| token.normalized == normalized);
            let ids = Vec::from_iter(own.clone().map(|(&id, token)| occurs(token).then_some(id)));
            if ids.iter().any(Option::is_some) {
                let spellings = own.map(|(_, token)| match normalized {
                    true => self.normalize(&token.content).ok().map(String::from),
                    false => Some(token.content.clone()),
                });
                self.added[usize::from(normalized)] =
                    Some(AddedTokens::new(&spellings.collect::<Option<Vec<_>>>()?, ids)?);
            }
        }
        Some(self)
    }

    fn normalize<'a>(&self, text: &'a str) -> Result<Cow<'a, str>> {
        // Nothing below U+0300 composes or decomposes, and that is the first to start with this byte.
        let may_change = self.is_nfc && text.bytes().max() >= Some(0xcc);
        if may_change { NFC.normalize(text, 0) } else { Ok(text.into()) }
    }

    /// `stable` is the same tokenizer, and takes words that are very long.
    pub fn encode(&self, text: &str, stable: &Tokenizer) -> Result<Vec<u32>> {
        let own = rayon::current_thread_index().map_or(0, |index| (index + 1) % CACHES);
        let Scratch { splitting, spans, words } =
            &mut *self.scratches[own].lock().unwrap_or_else(PoisonError::into_inner);
        let mut ids = Vec::with_capacity(text.len() / 4 + 8);
        around(&self.added[0], text, &mut ids, |text, ids| {
            around(&self.added[1], &self.normalize(text)?, ids, |text, ids| {
                spans.clear();
                self.split.pre_tokenize(text, splitting, spans)?;
                words.encode(text.as_bytes(), spans, ids, |word, ids| {
                    self.merges.encode(word, stable, ids)
                })
            })
        })?;
        Ok(ids)
    }
}

impl AddedTokens {
    fn new(spellings: &[String], ids: Vec<Option<u32>>) -> Option<Self> {
        let finder = AhoCorasick::builder().match_kind(MatchKind::LeftmostLongest).build(spellings);
        let first = spellings.first()?.as_bytes();
        let shared =
            |other: &String| first.iter().zip(other.bytes()).take_while(|(a, b)| *a == b).count();
        let prefix = Finder::new(&first[..spellings.iter().map(shared).min()?]).into_owned();
        Some(Self { finder: finder.ok()?, prefix, ids })
    }

    fn next(&self, text: &str, from: usize) -> Option<Match> {
        let start = from + self.prefix.find(&text.as_bytes()[from..])?;
        self.finder.find(Input::new(text).range(start..)).filter(|found| !found.is_empty())
    }
}

/// Adds the ids of the `added` tokens in `text` to `ids`, and has `between` add those of the rest.
fn around(
    added: &Option<AddedTokens>,
    text: &str,
    ids: &mut Vec<u32>,
    mut between: impl FnMut(&str, &mut Vec<u32>) -> Result<()>,
) -> Result<()> {
    let mut start = 0;
    let mut searched = 0;
    while let Some(added) = added
        && let Some(found) = added.next(text, searched)
    {
        searched = found.end();
        if let Some(id) = added.ids[found.pattern()] {
            between(&text[start..found.start()], ids)?;
            ids.push(id);
            start = found.end();
        }
    }
    between(&text[start..], ids)
}
