//! Any `tokenizer.json`, applied so that no token is lost or added.

mod bpe;
mod byte_level;
mod config;
mod engine;
mod lengths;
mod long;
mod special;
mod vocabulary;

use std::ops::Range;
use std::path::{Path, PathBuf};

use serde_json::Value;

pub use self::bpe::train_bpe;
use self::config::Config;
use self::engine::Engine;
pub use self::lengths::ByteLengths;
use self::special::Special;
use crate::artifact::hash_files;
use crate::{Error, InFile, Result, Text, read_text};

/// The name of the copy in a store or an export.
pub(crate) const TOKENIZER: &str = "_tokenizer.json";

/// A tokenizer, with the token that ends each document.
pub struct Tokenizer {
    path: PathBuf,
    json: String,
    engine: Engine,
    special: Special,
    config: Config,
    additions: Vec<Value>,
    vocabulary_size: usize,
    /// Equal for two tokenizers exactly if every id means the same in both.
    pub(crate) vocabulary_hash: String,
}

impl Tokenizer {
    /// Whether a model folder has files from which one can be made.
    pub fn is_in(folder: &Path) -> bool {
        folder.join("tokenizer.json").is_file() || !matches!(vocabulary::assemble(folder), Ok(None))
    }

    /// Reads a `tokenizer.json`, or the one in a model folder or a store. A folder of BERT, GPT-2 or
    /// RoBERTa may have `vocab.txt`, or `vocab.json` and `merges.txt`, instead.
    pub fn open(path: &Path) -> Result<Self> {
        let inner = ["tokenizer.json", TOKENIZER].map(|name| path.join(name));
        let path = match inner.iter().find(|file| file.is_file()) {
            Some(file) => file,
            None if path.is_dir() => {
                if let Some((file, json)) = vocabulary::assemble(path)? {
                    return Self::parse(json, &file);
                }
                let is_slow = ["tokenizer.model", "spiece.model", "vocab.json", "vocab.txt"]
                    .iter()
                    .any(|name| path.join(name).is_file());
                let help = "load its SentencePiece model or vocabulary with transformers, and call save_pretrained";
                let error = Error::new(path, "holds no tokenizer.json");
                return Err(if is_slow { error.help(help) } else { error });
            }
            None => path,
        };
        Self::parse(read_text(path)?, path)
    }

    /// Reads the JSON of a tokenizer, which is that of the file `path`.
    pub fn parse(mut json: String, path: &Path) -> Result<Self> {
        let load = |json: &str| {
            let invalid = |cause| Error::raw(path, format!("not a valid tokenizer.json: {cause}"));
            Engine::plain(json).map_err(invalid)
        };
        let (mut engine, config) = (load(&json)?, Config::beside(path)?);
        let additions = config.lacking(&engine);
        if !additions.is_empty() {
            let mut spec: Value = serde_json::from_str(&json).in_file(path)?;
            let own = spec["added_tokens"].as_array().into_iter().flatten();
            spec["added_tokens"] = own.chain(&additions).cloned().collect();
            json = spec.to_string();
            engine = load(&json)?;
        }
        if matches!(engine.stable.get_model(), tokenizers_stable::ModelWrapper::BPE(bpe) if bpe.dropout.is_some_and(|rate| rate > 0.0))
        {
            let cause = "has BPE dropout, which would give other ids on every run";
            return Err(Error::raw(path, cause).help("set \"dropout\" to null"));
        }
        let tokens = engine.stable.get_vocab(true).into_iter();
        let mut vocabulary: Vec<_> = tokens.map(|(token, id)| (id, token)).collect();
        vocabulary.sort_unstable();
        let vocabulary_size = vocabulary.last().map_or(0, |(id, _)| *id as usize + 1);
        let listed = serde_json::to_vec(&vocabulary).in_file(path)?;
        let vocabulary_hash = blake3::hash(&listed).to_string();
        let (special, path) = (Special::new(&engine, vocabulary_size), path.into());
        Ok(Self {
            path,
            json,
            engine,
            special,
            config,
            additions,
            vocabulary_size,
            vocabulary_hash,
        })
    }

    /// The added tokens that only the files beside it list.
    pub fn additions(&self) -> &[Value] {
        &self.additions
    }

    /// The file that it was read from.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A hash of that file, or of what was assembled from several.
    pub fn fingerprint(&self) -> Result<String> {
        match vocabulary::is_part(&self.path) {
            true => Ok(blake3::hash(self.json.as_bytes()).to_string()),
            false => hash_files(std::slice::from_ref(&self.path)),
        }
    }

    /// Whether every id means the same to `other`.
    pub fn has_vocabulary_of(&self, other: &Self) -> bool {
        self.vocabulary_hash == other.vocabulary_hash
    }

    /// The text of that file, with any [additions](Self::additions).
    pub fn json(&self) -> &str {
        &self.json
    }

    /// One more than the largest id.
    pub fn vocabulary_size(&self) -> usize {
        self.vocabulary_size
    }

    /// How the vocabulary spells `id`.
    pub fn token(&self, id: u32) -> Option<String> {
        // `id_to_token` would give an added token as the normalizer rewrites it.
        let added = self.engine.stable.get_added_vocabulary().get_added_tokens_decoder().get(&id);
        added.map(|token| token.content.clone()).or_else(|| self.engine.stable.id_to_token(id))
    }

    /// The text of `ids`, with special tokens spelled out.
    pub fn decode(&self, ids: &[u32]) -> Result<String> {
        self.engine.stable.decode(ids, false).in_file(&self.path)
    }

    /// The ids of `text`, with no special tokens. One that is spelled out in it stays text.
    pub fn encode(&self, text: &str) -> Result<Vec<u32>> {
        self.encode_typed(text, &[]).in_file(&self.path)
    }

    /// The ids of `text`, and how many of them are its prompt's. No token is added.
    pub fn encode_text(&self, text: &Text) -> Result<(Vec<u32>, usize)> {
        with_prompt(text, |part| self.encode_typed(part, &text.typed)).in_file(&self.path)
    }

    /// The ids of a document. It holds a special token only within the ranges `typed`, and no other
    /// token that is `end`.
    pub(crate) fn encode_document(
        &self,
        text: &str,
        typed: &[Range<usize>],
        end: u32,
    ) -> Result<Vec<u32>, String> {
        let mut ids = self.encode_typed(text, typed)?;
        if !self.special.is_control(end) && ids.contains(&end) {
            // The separator is an ordinary token. Cutting each spelling of it after the first
            // character keeps it out.
            let spelling = self.token(end).unwrap_or_default();
            let first = spelling.chars().next().map_or(0, char::len_utf8);
            let mut start = 0;
            ids.clear();
            for cut in text.match_indices(&spelling).map(|(at, _)| at + first).chain([text.len()]) {
                let within = |at: usize| at.clamp(start, cut) - start;
                let typed =
                    Vec::from_iter(typed.iter().map(|own| within(own.start)..within(own.end)));
                ids.extend(self.encode_typed(&text[start..cut], &typed)?);
                start = cut;
            }
        }
        Ok(ids)
    }

    /// Whether `id` is a special token that stands for no text.
    pub(crate) fn is_control(&self, id: u32) -> bool {
        self.special.is_control(id)
    }
}

/// What `encode` makes of `text`, and how many of those ids are its prompt's. A token that reaches
/// beyond the prompt is not.
pub(crate) fn with_prompt<E>(
    text: &Text,
    encode: impl Fn(&str) -> Result<Vec<u32>, E>,
) -> Result<(Vec<u32>, usize), E> {
    let ids = encode(text.as_str())?;
    let alone = if text.prompt().is_empty() { Vec::new() } else { encode(text.prompt())? };
    let prompt = ids.iter().zip(alone).take_while(|&(&id, alone)| id == alone).count();
    Ok((ids, prompt))
}
