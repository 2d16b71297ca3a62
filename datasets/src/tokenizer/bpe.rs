//! Trains a byte-level BPE vocabulary.

use std::path::Path;

use tokenizers_stable::models::TrainerWrapper;
use tokenizers_stable::models::bpe::{BPE, BpeTrainer};
use tokenizers_stable::pre_tokenizers::byte_level::ByteLevel;

use super::Tokenizer;
use crate::error::InFile;
use crate::{Result, Shard, read};

/// The text that a vocabulary is learned from, shared evenly among the shards.
const SAMPLE_BYTES: usize = 128 << 20;

/// Learns at most `size` tokens, `<|endoftext|>` and the 256 bytes among them, from the first
/// documents of each shard.
pub fn train_bpe(shards: &[Shard], text_field: &str, size: usize) -> Result<Tokenizer> {
    let mut texts = Vec::new();
    for shard in shards {
        let mut reader = read::open(&shard.path, text_field)?;
        let mut room = SAMPLE_BYTES / shards.len();
        while room > 0
            && let Some(chunk) = reader.next_chunk()?
        {
            for document in chunk()? {
                if room > 0 {
                    room = room.saturating_sub(document.text.len());
                    texts.push(document.text);
                }
            }
        }
    }
    let bytes = ByteLevel::new(false, true, true);
    let mut tokenizer = tokenizers_stable::Tokenizer::new(BPE::default());
    tokenizer.with_pre_tokenizer(Some(bytes)).with_decoder(Some(bytes));
    let trainer = BpeTrainer::builder()
        .vocab_size(size)
        .show_progress(false)
        .initial_alphabet(ByteLevel::alphabet().into_iter().collect())
        .special_tokens(vec![tokenizers_stable::AddedToken::from("<|endoftext|>", true)]);
    let name = Path::new("the trained tokenizer");
    tokenizer.train(&mut TrainerWrapper::from(trainer.build()), texts.iter()).in_file(name)?;
    Tokenizer::parse(tokenizer.to_string(false).in_file(name)?, name)
}
