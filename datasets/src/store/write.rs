//! Tokenizes shards into a store.
//!
//! Threads take whole shards while there are enough, and help with the documents of the others
//! when there are not. Within a shard, reading, encoding and writing overlap.

use std::fs;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;
use serde_json::json;

use super::encode::Encoder;
use super::shard_writer::{ShardState, ShardWriter};
use super::{DOCUMENTS, Layout, Packing, ShardLayout, TOKENIZER, total_rows};
use crate::artifact::{Output, Summary};
use crate::error::{InFile, Nature};
use crate::read::Records;
use crate::{Error, Reading, Result, Shard, Tokenizer};

/// How text becomes rows.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StoreSettings {
    /// The most tokens in a row.
    pub seq_len: usize,
    /// The id that ends each document.
    pub eos_id: u32,
    /// How shards become documents.
    pub reading: Reading,
    /// How documents share rows.
    pub packing: Packing,
    /// Whether records are rows of token ids already, and so get no end-of-text token.
    pub prepacked: bool,
    /// Whether a broken record is listed and passed over, instead of being an error.
    pub skip_broken: bool,
    /// The bytes of records after which a shard's parts are closed and its progress is saved.
    pub part_bytes: u64,
}

impl StoreSettings {
    /// Packs the field `text` end to end.
    pub fn new(seq_len: usize, eos_id: u32) -> Self {
        Self {
            seq_len,
            eos_id,
            reading: Reading::default(),
            packing: Packing::Concat,
            prepacked: false,
            skip_broken: false,
            part_bytes: 64_000_000,
        }
    }
}

/// Follows [`tokenize`], and can have it stop.
pub trait Watcher: Sync {
    /// Earlier attempts have dealt with this many documents, and bytes of input.
    fn resumed(&self, _documents: u64, _bytes: u64) {}

    /// This many more bytes of input have been read.
    fn advanced(&self, _bytes: u64) {}

    /// Whether to stop as soon as progress has been saved.
    fn wants_stop(&self) -> bool {
        false
    }
}

impl Watcher for () {}

/// Writes the files of a store into `output`, from where earlier attempts left off. Returns what
/// its manifest must say, or `None` if `watcher` had it stop.
pub fn tokenize(
    shards: &[Shard],
    tokenizer: &Tokenizer,
    settings: &StoreSettings,
    output: &Output,
    watcher: &dyn Watcher,
) -> Result<Option<Summary>> {
    let folder = output.folder();
    let (Some(first), Some(eos_token), 2..) =
        (shards.first(), tokenizer.token(settings.eos_id), settings.seq_len)
    else {
        return Err(Error::new(
            folder,
            "a store needs a shard, an end-of-text id of the tokenizer, and rows of 2 tokens or more",
        ));
    };
    fs::write(folder.join(TOKENIZER), tokenizer.json()).in_file(folder.join(TOKENIZER))?;
    fs::create_dir_all(folder.join(DOCUMENTS)).in_file(folder.join(DOCUMENTS))?;
    let job = Job { tokenizer, settings, output, watcher, first_failure: usize::MAX.into() };
    let layouts = match job.run(shards).and_then(|layouts| not_empty(layouts, first)) {
        Ok(Some(layouts)) => layouts,
        Ok(None) => return Ok(None),
        Err(error) => {
            // The same command would fail again, and no other can use what this one has written.
            if error.nature != Nature::Passing {
                output.journal().clear()?;
            }
            return Err(error);
        }
    };

    let total = |count: fn(&ShardLayout) -> u64| layouts.iter().map(count).sum::<u64>();
    let mut summary = Summary::new(json!({
        "rows": total(|shard| total_rows(&shard.rows)),
        "tokens": total(|shard| shard.tokens),
        "shards": shards.len(),
        "documents_read": total(|shard| shard.read),
        "documents": total(|shard| total_rows(&shard.documents)),
        "documents_skipped": total(|shard| shard.skipped),
    }));
    let rarer = [
        ("documents_broken", total(|shard| shard.broken)),
        ("shards_cut_short", total(|shard| shard.cut_short.into())),
        ("shards_of_plain_text", total(|shard| shard.plain_text.into())),
        ("documents_pretokenized", total(|shard| shard.pretokenized)),
        ("prompt_tokens", total(|shard| shard.prompt_tokens)),
    ];
    let rarer = rarer.into_iter().filter(|(_, count)| *count > 0);
    summary.counts.extend(rarer.map(|(name, count)| (name.into(), count.into())));
    summary.layout = json!(Layout {
        seq_len: settings.seq_len,
        vocabulary_size: tokenizer.vocabulary_size(),
        vocabulary_hash: tokenizer.vocabulary_hash().into(),
        eos_token,
        eos_id: settings.eos_id,
        packing: settings.packing,
        prepacked: settings.prepacked,
        reading: settings.reading.clone(),
        shards: layouts,
    });
    Ok(Some(summary))
}

fn not_empty(layouts: Option<Vec<ShardLayout>>, first: &Shard) -> Result<Option<Vec<ShardLayout>>> {
    match layouts {
        Some(layouts) if layouts.iter().all(|shard| shard.documents.is_empty()) => {
            let others = if layouts.len() > 1 { ", nor in the other inputs" } else { "" };
            let total = |count: fn(&ShardLayout) -> u64| layouts.iter().map(count).sum::<u64>();
            let (empty, broken) =
                (total(|shard| shard.skipped - shard.broken), total(|shard| shard.broken));
            let cause = format!(
                "no documents with text here{others} ({empty} are null or empty, and {broken} broken)"
            );
            Err(Error::mismatch(&first.path, cause))
        }
        other => Ok(other),
    }
}

struct Job<'a> {
    tokenizer: &'a Tokenizer,
    settings: &'a StoreSettings,
    output: &'a Output,
    watcher: &'a dyn Watcher,
    /// Later shards stop early. Earlier ones go on, so the error reported is always the same.
    first_failure: AtomicUsize,
}

impl Job<'_> {
    fn run(&self, shards: &[Shard]) -> Result<Option<Vec<ShardLayout>>> {
        let load = |number| ShardState::load(number, self.settings, self.output);
        let states = (0..shards.len()).map(load).collect::<Result<Vec<_>>>()?;
        if let documents @ 1.. = states.iter().map(|state| state.layout.read).sum() {
            self.watcher.resumed(documents, states.iter().map(|state| state.bytes_read).sum());
        }
        let results: Vec<OnceLock<_>> = shards.iter().map(|_| OnceLock::new()).collect();
        let next = AtomicUsize::new(0);
        let work = || loop {
            let number = next.fetch_add(1, Ordering::Relaxed);
            let Some(shard) = shards.get(number) else { break };
            let run = || self.run_shard(shard, number, states[number].clone());
            if results[number].get_or_init(run).is_err() {
                self.first_failure.fetch_min(number, Ordering::Relaxed);
            }
        };
        rayon::scope(|scope| {
            (0..rayon::current_num_threads()).for_each(|_| scope.spawn(|_| work()))
        });
        let layouts = results.into_iter().filter_map(OnceLock::into_inner);
        Ok(layouts.collect::<Result<Vec<_>>>()?.into_iter().collect())
    }

    fn cancelled(&self, number: usize) -> bool {
        self.first_failure.load(Ordering::Relaxed) < number
    }

    /// `None` if it stops before the end.
    fn run_shard(
        &self,
        shard: &Shard,
        number: usize,
        state: ShardState,
    ) -> Result<Option<ShardLayout>> {
        let Some(position) = state.position else { return Ok(Some(state.layout)) };
        if self.cancelled(number) || self.watcher.wants_stop() {
            return Ok(None);
        }
        let mut records = Records::open(shard, &self.settings.reading, position)?;
        let (encoder, mut reported) =
            (Encoder::new(self.tokenizer, self.settings, shard), state.bytes_read);
        let mut writer = ShardWriter::new(shard, number, state, self.settings, self.output);
        let (mut chunk, mut encoded) = (records.next_chunk()?, Vec::new());
        while !(chunk.is_empty() && encoded.is_empty()) {
            let doomed =
                !self.settings.skip_broken && chunk.last().is_none_or(|last| last.json.is_err());
            let (fresh, (saved, next)) = rayon::join(
                || chunk.into_par_iter().map(|record| encoder.encode(record)).collect(),
                || {
                    rayon::join(
                        || writer.write(encoded, reported),
                        || if doomed { Ok(Vec::new()) } else { records.next_chunk() },
                    )
                },
            );
            if (saved? && self.watcher.wants_stop()) || self.cancelled(number) {
                return Ok(None);
            }
            (encoded, chunk) = (fresh, next?);
            let read = records.bytes_read().clamp(reported, shard.bytes);
            self.watcher.advanced(read - std::mem::replace(&mut reported, read));
        }
        self.watcher.advanced(shard.bytes - reported);
        writer.finish(records.is_plain_text(), records.is_cut_short()).map(Some)
    }
}
