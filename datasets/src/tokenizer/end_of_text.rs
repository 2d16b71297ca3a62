//! Finds the token that ends a document, which `tokenizer.json` itself does not name.

use serde_json::Value;

use super::Tokenizer;
use crate::store::TOKENIZER;
use crate::{Error, Result};

const USUAL: [&str; 6] =
    ["<|endoftext|>", "<|end_of_text|>", "</s>", "<eos>", "<｜end▁of▁sentence｜>", "[SEP]"];

impl Tokenizer {
    /// The id of `named`, or else of the token that the files beside the tokenizer name, or else
    /// of the first of the usual spellings that is a special token.
    pub fn end_of_text(&self, named: Option<&str>) -> Result<u32> {
        let mut special: Vec<_> = self
            .stable
            .get_added_tokens_decoder()
            .into_iter()
            .filter(|(_, token)| token.special)
            .collect();
        special.sort_by_key(|(id, _)| *id);
        let special: Vec<_> = special.iter().map(|(_, token)| token.content.as_str()).collect();
        let found = match named {
            Some(named) => self.stable.token_to_id(named).ok_or(format!("has no token {named:?}")),
            None => (self.configured_end().iter().map(String::as_str))
                .chain(USUAL.into_iter().filter(|token| special.contains(token)))
                .find_map(|token| self.stable.token_to_id(token))
                .ok_or("has none of the usual end-of-text tokens".into()),
        };
        found.map_err(|cause| {
            let some = &special[..special.len().min(12)];
            Error::new(&self.path, format!("{cause} (special tokens: {some:?})"))
                .help("name one with --eos-token")
        })
    }

    fn configured_end(&self) -> Option<String> {
        let (file, pointers) = match self.path.file_name()?.to_str()? {
            "tokenizer.json" => {
                ("tokenizer_config.json", &["/eos_token/content", "/eos_token"][..])
            }
            TOKENIZER => ("_manifest.json", &["/layout/eos_token"][..]),
            _ => return None,
        };
        let config: Value =
            serde_json::from_slice(&std::fs::read(self.path.with_file_name(file)).ok()?).ok()?;
        pointers.iter().find_map(|pointer| Some(config.pointer(pointer)?.as_str()?.into()))
    }
}
