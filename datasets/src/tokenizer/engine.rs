//! Encodes text with the fastest encoder that is known to be right.

use std::str::FromStr;

use tokenizers::pipeline::{EncodeOptions, Override, PipelineTokenizer};

use super::byte_level::ByteLevelBpe;
use super::long;

/// Texts on which the fast encoder must agree with the stable one before it is trusted.
const PROBES: [&str; 3] = [
    "Hello, World! It's 12345.67 — don't\tstop…\n\n    fn f(x_1) { $\\alpha^2$ }\r\n",
    "  Ünïcödé e\u{301} ﬁ ① İß 日本語のテキスト 한국어 Привет مرحبا 🙂👩‍🔬\u{a0}\u{200b}  ",
    "a",
];

pub(super) struct Engine {
    /// Reads every file, and decodes.
    pub stable: tokenizers_stable::Tokenizer,
    /// Many times faster, but neither reads every file.
    fast: Option<Fast>,
}

enum Fast {
    Own(Box<ByteLevelBpe>),
    /// The release candidate of the library.
    Library(Box<PipelineTokenizer>),
}

impl Engine {
    /// One for which a special token in a text is ordinary text.
    pub fn plain(json: &str) -> Result<Self, String> {
        let (stable, fast) =
            rayon::join(|| tokenizers_stable::Tokenizer::from_str(json), || read_fast(json));
        Self::new(json, stable.map_err(|cause| cause.to_string())?, fast, false)
    }

    /// One for which it is that token. This uses no other thread, so it may be called under a lock.
    pub fn parsing(json: &str) -> Result<Self, String> {
        let stable = tokenizers_stable::Tokenizer::from_str(json);
        Self::new(json, stable.map_err(|cause| cause.to_string())?, read_fast(json), true)
    }

    fn new(
        json: &str,
        mut stable: tokenizers_stable::Tokenizer,
        fast: Option<Fast>,
        parses: bool,
    ) -> Result<Self, String> {
        stable.with_padding(None).with_truncation(None).map_err(|cause| cause.to_string())?;
        stable.set_encode_special_tokens(!parses);
        let mut engine = Self { stable, fast: None };
        let expected = engine.probe();
        engine.fast = match fast {
            Some(Fast::Own(own)) => (own.with_added_tokens(&engine.stable))
                .map_or_else(|| read_with_library(json), |own| Some(Fast::Own(own.into()))),
            other => other,
        };
        if engine.probe() != expected {
            engine.fast = None;
        }
        Ok(engine)
    }

    /// Encodes [`PROBES`], and each added token among other text. The fast encoder is known to drop
    /// the space that a Metaspace tokenizer puts after some added tokens.
    fn probe(&self) -> Vec<Option<Vec<u32>>> {
        let added = self.added_tokens().into_values();
        let around = added.map(|token| format!("{0}a{0}b {0} c{0}{0}", token.content));
        let texts = PROBES.map(String::from).into_iter().chain(around);
        texts.map(|text| self.encode(&text).ok()).collect()
    }

    pub fn added_tokens(&self) -> std::collections::BTreeMap<&u32, &tokenizers_stable::AddedToken> {
        self.stable.get_added_vocabulary().get_added_tokens_decoder().iter().collect()
    }

    pub fn encode(&self, text: &str) -> Result<Vec<u32>, String> {
        long::in_segments(text, &|text| self.encode_whole(text).map_err(|cause| cause.to_string()))
    }

    fn encode_whole(&self, text: &str) -> tokenizers_stable::Result<Vec<u32>> {
        let fast = match &self.fast {
            None => return Ok(self.stable.encode_fast(text, false)?.get_ids().into()),
            Some(Fast::Own(own)) => return own.encode(text, &self.stable),
            Some(Fast::Library(fast)) => fast,
        };
        let options = EncodeOptions {
            add_special_tokens: false,
            encode_special_tokens: self.stable.get_encode_special_tokens(),
            padding: Override::Off,
            truncation: Override::Off,
        };
        let mut tokens = Vec::with_capacity(text.len() / 3 + 1);
        fast.encode_into(text, &options, &mut tokens).map_err(|cause| cause.to_string())?;
        Ok(tokens.into_iter().map(u32::from).collect())
    }
}

fn read_fast(json: &str) -> Option<Fast> {
    ByteLevelBpe::read(json).map(|own| Fast::Own(own.into())).or_else(|| read_with_library(json))
}

fn read_with_library(json: &str) -> Option<Fast> {
    let fast = tokenizers::from_json(&tokenizers::canonicalize_str(json).ok()?).ok()?;
    Some(Fast::Library(fast.into()))
}
