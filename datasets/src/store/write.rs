//! Tokenizes shards into a store.
//!
//! Threads take whole shards while there are enough, and help with the documents of the others
//! when there are not. Within a shard, reading, encoding and writing overlap.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use arrow::array::{ArrayRef, LargeStringArray, StringArray, UInt64Array};
use rayon::prelude::*;
use serde_json::json;

use super::pack::Packer;
use super::{DOCUMENTS, Layout, Packing, SHARD_SHIFT, ShardLayout, TOKENIZER, total_rows};
use crate::artifact::Summary;
use crate::error::InFile;
use crate::read::{self, Chunk, Document};
use crate::table::{TableWriter, record_batch};
use crate::{Error, Result, Shard, Tokenizer};

/// How text becomes rows.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StoreSettings {
    /// The most tokens in a row.
    pub seq_len: usize,
    /// The id that ends each document.
    pub eos_id: u32,
    /// The field that holds a document's text.
    pub text_field: String,
    /// How documents share rows.
    pub packing: Packing,
}

impl StoreSettings {
    /// Packs the field `text` end to end.
    pub fn new(seq_len: usize, eos_id: u32) -> Self {
        Self { seq_len, eos_id, text_field: "text".into(), packing: Packing::Concat }
    }
}

/// Writes the files of a store into the empty `folder`, and returns what its manifest must say.
///
/// `progress` is told how many more input bytes have been read.
pub fn tokenize(
    shards: &[Shard],
    tokenizer: &Tokenizer,
    settings: &StoreSettings,
    folder: &Path,
    progress: &(dyn Fn(u64) + Sync),
) -> Result<Summary> {
    let (Some(first), Some(eos_token), 2..) =
        (shards.first(), tokenizer.token(settings.eos_id), settings.seq_len)
    else {
        return Err(Error::new(
            folder,
            "a store needs a shard, an end-of-text id of the tokenizer, and rows of 2 tokens or more",
        ));
    };
    fs::write(folder.join(TOKENIZER), tokenizer.json()).in_file(folder.join(TOKENIZER))?;
    fs::create_dir(folder.join(DOCUMENTS)).in_file(folder.join(DOCUMENTS))?;
    let job =
        Job { tokenizer, settings, folder, progress, first_failure: AtomicUsize::new(usize::MAX) };
    let layouts = job.run(shards)?;

    let total = |count: fn(&ShardLayout) -> u64| layouts.iter().map(count).sum::<u64>();
    let (documents, skipped) =
        (total(|shard| total_rows(&shard.documents)), total(|shard| shard.skipped));
    if documents == 0 {
        let others = if shards.len() > 1 { ", nor in the other inputs" } else { "" };
        let cause = format!(
            "no documents with text here{others} ({skipped} have a null or empty {:?})",
            settings.text_field
        );
        return Err(Error::new(&first.path, cause));
    }
    let mut summary = Summary::new(json!({
        "rows": total(|shard| total_rows(&shard.rows)),
        "tokens": total(|shard| shard.tokens),
        "shards": shards.len(),
        "documents_read": documents + skipped,
        "documents": documents,
        "documents_skipped": skipped,
    }));
    summary.layout = json!(Layout {
        seq_len: settings.seq_len,
        vocabulary_size: tokenizer.vocabulary_size(),
        vocabulary_hash: tokenizer.vocabulary_hash().into(),
        eos_token,
        eos_id: settings.eos_id,
        shards: layouts,
    });
    Ok(summary)
}

struct Job<'a> {
    tokenizer: &'a Tokenizer,
    settings: &'a StoreSettings,
    folder: &'a Path,
    progress: &'a (dyn Fn(u64) + Sync),
    /// Later shards stop early. Earlier ones go on, so the error reported is always the same.
    first_failure: AtomicUsize,
}

type Encoded = Vec<(Document, Vec<u32>)>;

impl Job<'_> {
    fn run(&self, shards: &[Shard]) -> Result<Vec<ShardLayout>> {
        let results: Vec<OnceLock<Result<ShardLayout>>> =
            shards.iter().map(|_| OnceLock::new()).collect();
        let next = AtomicUsize::new(0);
        let work = || loop {
            let number = next.fetch_add(1, Ordering::Relaxed);
            let Some(shard) = shards.get(number).filter(|_| !self.cancelled(number)) else { break };
            if results[number].get_or_init(|| self.run_shard(shard, number)).is_err() {
                self.first_failure.fetch_min(number, Ordering::Relaxed);
            }
        };
        rayon::scope(|scope| {
            (0..rayon::current_num_threads()).for_each(|_| scope.spawn(|_| work()))
        });
        results.into_iter().filter_map(OnceLock::into_inner).collect()
    }

    fn cancelled(&self, number: usize) -> bool {
        self.first_failure.load(Ordering::Relaxed) < number
    }

    fn run_shard(&self, shard: &Shard, number: usize) -> Result<ShardLayout> {
        let mut reader = read::open(&shard.path, &self.settings.text_field)?;
        let mut writer = ShardWriter::new(self, shard, number);
        let (mut chunk, mut encoded, mut reported) = (reader.next_chunk()?, Vec::new(), 0);
        while let Some(current) = chunk.filter(|_| !self.cancelled(number)) {
            let (fresh, (written, next)) = rayon::join(
                || self.encode(current, shard),
                || rayon::join(|| writer.write(encoded), || reader.next_chunk()),
            );
            written?;
            (encoded, chunk) = (fresh?, next?);
            (self.progress)(reader.bytes_read().saturating_sub(reported));
            reported = reader.bytes_read();
        }
        writer.write(encoded)?;
        writer.finish()
    }

    /// A document with no text gets no tokens.
    fn encode(&self, chunk: Chunk, shard: &Shard) -> Result<Encoded> {
        let encode = |mut document: Document| match std::mem::take(&mut document.text).as_str() {
            "" => Ok((document, Vec::new())),
            text => match self.tokenizer.encode_document(text, self.settings.eos_id) {
                Ok(tokens) => Ok((document, tokens)),
                Err(cause) => Err(Error::new(&shard.path, format!("cannot be tokenized: {cause}"))
                    .at(document.place)),
            },
        };
        chunk()?.into_par_iter().map(encode).collect::<Vec<_>>().into_iter().collect()
    }
}

struct ShardWriter<'a> {
    shard: &'a Shard,
    packer: Packer,
    rows: TableWriter,
    documents: TableWriter,
    next_document_id: u64,
    layout: ShardLayout,
}

impl<'a> ShardWriter<'a> {
    fn new(job: &Job, shard: &'a Shard, number: usize) -> Self {
        let (first_id, prefix) = ((number as u64) << SHARD_SHIFT, format!("part-{number:06}"));
        Self {
            shard,
            packer: Packer::new(job.settings.seq_len, job.settings.packing, first_id),
            rows: TableWriter::new(job.folder, prefix.clone()),
            documents: TableWriter::new(&job.folder.join(DOCUMENTS), prefix),
            next_document_id: first_id,
            layout: ShardLayout { source: shard.source.clone(), ..ShardLayout::default() },
        }
    }

    fn write(&mut self, mut encoded: Encoded) -> Result<()> {
        let read = encoded.len();
        encoded.retain(|(_, tokens)| !tokens.is_empty());
        self.layout.skipped += (read - encoded.len()) as u64;
        if encoded.is_empty() {
            return Ok(());
        }
        let ids = self.next_document_id..self.next_document_id + encoded.len() as u64;
        self.next_document_id = ids.end;
        for (id, (_, tokens)) in ids.clone().zip(&encoded) {
            self.packer.push(id, tokens);
            self.layout.tokens += tokens.len() as u64;
        }
        let documents = record_batch([
            ("document_id", Arc::new(UInt64Array::from_iter_values(ids)) as ArrayRef),
            (
                "source",
                Arc::new(StringArray::from_iter_values(encoded.iter().map(|_| &self.shard.source))),
            ),
            (
                "record",
                Arc::new(UInt64Array::from_iter_values(
                    encoded.iter().map(|(document, _)| document.place.number()),
                )),
            ),
            (
                "tokens",
                Arc::new(UInt64Array::from_iter_values(
                    encoded.iter().map(|(_, tokens)| tokens.len() as u64),
                )),
            ),
            (
                "fields",
                Arc::new(LargeStringArray::from_iter_values(
                    encoded.iter().map(|(document, _)| &document.fields),
                )),
            ),
        ]);
        self.documents.write(&documents.in_file(&self.shard.path)?)?;
        self.write_rows()
    }

    fn write_rows(&mut self) -> Result<()> {
        let rows = self.packer.take(&self.shard.source).in_file(&self.shard.path)?;
        rows.map_or(Ok(()), |rows| self.rows.write(&rows))
    }

    fn finish(mut self) -> Result<ShardLayout> {
        self.packer.end_row();
        self.write_rows()?;
        let layout = ShardLayout {
            rows: self.rows.finish()?,
            documents: self.documents.finish()?,
            ..self.layout
        };
        if total_rows(&layout.rows).max(total_rows(&layout.documents)) >> SHARD_SHIFT > 0 {
            return Err(Error::new(&self.shard.path, "yields 2³² rows or documents, or more")
                .help("split the file"));
        }
        Ok(layout)
    }
}
