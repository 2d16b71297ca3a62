//! Turns one record into tokens.

use crate::read::{Body, Document, Extractor, Position, Record};
use crate::{Error, Result, Shard, StoreSettings, Tokenizer};

/// What became of a record.
pub(super) struct Encoded {
    pub record: u64,
    /// As in [`Record`].
    pub count: u64,
    pub after: Option<Position>,
    pub bytes: usize,
    /// `None` if its text is null or empty.
    pub tokens: Result<Option<Tokens>>,
}

pub(super) struct Tokens {
    pub ids: Vec<u32>,
    /// How many of them bear no loss.
    pub prompt: usize,
    pub pretokenized: bool,
    pub fields: String,
}

pub(super) struct Encoder<'a> {
    tokenizer: &'a Tokenizer,
    settings: &'a StoreSettings,
    extractor: Extractor<'a>,
}

impl<'a> Encoder<'a> {
    pub fn new(tokenizer: &'a Tokenizer, settings: &'a StoreSettings, shard: &'a Shard) -> Self {
        let extractor = Extractor { reading: &settings.reading, shard: &shard.path };
        Self { tokenizer, settings, extractor }
    }

    pub fn encode(&self, record: Record) -> Encoded {
        let (number, bytes) = (record.number(), record.bytes());
        let Record { place, json, count, after } = record;
        let document = json.and_then(|json| self.extractor.extract(&json));
        let tokens = document.and_then(|document| self.tokens(document));
        let tokens = tokens.map_err(|error| Error { place, ..error });
        Encoded { record: number, count, after, bytes, tokens }
    }

    fn tokens(&self, Document { body, fields }: Document) -> Result<Option<Tokens>> {
        let (StoreSettings { eos_id, prepacked, .. }, shard) =
            (self.settings, self.extractor.shard);
        Ok(Some(match body {
            Body::Empty => return Ok(None),
            Body::Text { .. } if *prepacked => {
                return Err(Error::mismatch(shard, "holds text, but --prepacked is for token ids"));
            }
            Body::Text { text, prompt } => {
                let encode = |text| {
                    let ids = self.tokenizer.encode_document(text, *eos_id);
                    ids.map_err(|cause| {
                        Error::damage(shard, format!("cannot be tokenized: {cause}"))
                    })
                };
                let (ids, mut alone) = (encode(&text)?, Vec::new());
                // A last space belongs to the text, and so does any token that reaches into that.
                let prompt = text[..prompt].trim_end_matches(' ');
                if !prompt.is_empty() {
                    alone = encode(prompt)?;
                    alone.pop();
                }
                let prompt = ids.iter().zip(alone).take_while(|&(&id, alone)| id == alone).count();
                Tokens { ids, prompt, pretokenized: false, fields }
            }
            Body::Ids(mut ids) => {
                let size = self.tokenizer.vocabulary_size();
                if let Some(id) = ids.iter().find(|&&id| id as usize >= size) {
                    let cause = format!("has the id {id}, but the tokenizer has {size} tokens");
                    return Err(Error::mismatch(shard, cause)
                        .help("pass the tokenizer that made these ids"));
                }
                if !prepacked && ids.last() != Some(eos_id) {
                    ids.push(*eos_id);
                }
                Tokens { ids, prompt: 0, pretokenized: true, fields }
            }
        }))
    }
}
