//! `tokensift tokenize`

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use clap::{ArgGroup, Args};
use tokensift_datasets::artifact::{Kind, Output, Plan, hash_files};
use tokensift_datasets::{
    HubFiles, Packing, Reading, Shard, ShardList, StoreSettings, Tokenizer, Watcher, tokenize,
    train_bpe,
};

use super::Stage;
use super::inputs::local_or_hub;
use super::reading::ReadingOptions;
use crate::context::{Context, Outcome};
use crate::interrupt;
use crate::progress::Progress;
use crate::terminal::log;
use crate::values::{one_of, positive};

#[derive(Debug, Args)]
#[command(group = ArgGroup::new("vocabulary").required(true))]
pub(crate) struct Tokenize {
    /// Files, folders, globs, or s3://, https:// and hf:// URLs: JSON, Parquet, Arrow, CSV, TSV or
    /// plain text, perhaps compressed
    #[arg(required = true, value_name = "INPUT")]
    inputs: Vec<PathBuf>,
    /// A tokenizer.json, a model folder or store that holds one, or a name on the Hub
    #[arg(long, value_name = "FILE", group = "vocabulary")]
    tokenizer: Option<PathBuf>,
    /// Train a byte-level BPE of this many tokens on the inputs instead
    #[arg(long, value_name = "SIZE", group = "vocabulary", value_parser = clap::value_parser!(u64).range(257..=1 << 22))]
    train_bpe: Option<u64>,
    /// Tokens per row
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(2..=1 << 24))]
    seq_len: u64,
    /// The store to write
    #[arg(long, value_name = "STORE")]
    out: PathBuf,
    /// Pack a file's documents end to end, or start a new row for each [default: concat, but
    /// document with --prompt or --prepacked]
    #[arg(long, value_parser = one_of([("concat", Packing::Concat), ("document", Packing::Document)]))]
    pack: Option<Packing>,
    /// The token that ends each document [default: the tokenizer's own]
    #[arg(long, value_name = "TOKEN", conflicts_with = "train_bpe")]
    eos_token: Option<String>,
    /// The records are rows of token ids already: add no end-of-text token
    #[arg(long, conflicts_with_all = ["train_bpe", "template", "prompt"])]
    prepacked: bool,
    /// Stop at a broken record, or list it in _skipped and go on
    #[arg(long = "on-error", value_name = "ACTION", default_value = "fail", action = clap::ArgAction::Set, value_parser = one_of([("fail", false), ("skip", true)]))]
    skip_broken: bool,
    /// Megabytes of input per part; the same command goes on from the last whole part
    #[arg(long, value_name = "MB", default_value = "64", value_parser = positive)]
    part_size: f64,
    #[command(flatten)]
    reading: ReadingOptions,
}

impl Watcher for Progress {
    fn resumed(&self, documents: u64, bytes: u64) {
        log(format!("tokenize: going on from the checkpoint after document {documents}"));
        self.skip(bytes);
    }

    fn advanced(&self, bytes: u64) {
        self.advance(bytes, 0, None);
    }

    fn wants_stop(&self) -> bool {
        interrupt::requested()
    }
}

impl Stage for Tokenize {
    fn run(&self, context: &Context) -> Result<Outcome> {
        let list = ShardList::find(&self.inputs)?;
        if let Some(first) = list.passed_over.first() {
            log(format!(
                "note: passed over {} entries that are not shards, such as {}",
                list.passed_over.len(),
                first.display()
            ));
        }
        let mut plan = Plan::new(Kind::Store);
        let mut settings = self.settings(&mut plan);
        let given = self
            .tokenizer
            .as_deref()
            .map(|name| self.open_tokenizer(name, &mut plan))
            .transpose()?;
        for (shard, fingerprint) in list.shards.iter().zip(list.fingerprints()?) {
            plan.input(&shard.role(), &shard.path, fingerprint);
        }

        let outcome = context.produce(&self.out, plan, |output| {
            let tokenizer =
                given.map_or_else(|| self.trained(&list.shards, &settings.reading, output), Ok)?;
            settings.eos_id = tokenizer.end_of_text(self.eos_token.as_deref())?;
            let progress =
                Progress::new("tokenize", 0, list.shards.iter().map(|shard| shard.bytes).sum());
            interrupt::defer(true);
            let summary = tokenize(&list.shards, &tokenizer, &settings, output, &progress)?;
            if summary.is_none() {
                interrupt::check()?;
            }
            summary.context("tokenize stopped before the end")
        })?;
        self.remark(&outcome);
        Ok(outcome)
    }
}

impl Tokenize {
    /// All but the end-of-text id, which takes the tokenizer.
    fn settings(&self, plan: &mut Plan) -> StoreSettings {
        let mut settings = StoreSettings::new(self.seq_len as usize, 0);
        plan.setting("seq_len", self.seq_len);
        settings.reading = self.reading.plan(plan);
        let apart = self.prepacked || settings.reading.prompt.is_some();
        settings.packing =
            self.pack.unwrap_or(if apart { Packing::Document } else { Packing::Concat });
        (settings.prepacked, settings.skip_broken) = (self.prepacked, self.skip_broken);
        settings.part_bytes = (self.part_size * 1e6) as u64;
        plan.setting("pack", settings.packing)
            .setting("prepacked", self.prepacked.then_some(true))
            .setting("on_error", if self.skip_broken { "skip" } else { "fail" })
            .setting("part_size", self.part_size)
            .setting("train_bpe", self.train_bpe);
        settings
    }

    fn open_tokenizer(&self, name: &Path, plan: &mut Plan) -> Result<Tokenizer> {
        let tokenizer = Tokenizer::open(&local_or_hub(name, HubFiles::Tokenizer)?)?;
        plan.setting(
            "eos_token",
            tokenizer.token(tokenizer.end_of_text(self.eos_token.as_deref())?),
        );
        plan.input("tokenizer", tokenizer.path(), hash_files(&[tokenizer.path().into()])?);
        Ok(tokenizer)
    }

    /// The vocabulary that an earlier attempt learned, or a new one.
    fn trained(&self, shards: &[Shard], reading: &Reading, output: &Output) -> Result<Tokenizer> {
        if let Some(json) = output.journal().load("tokenizer")? {
            return Ok(Tokenizer::parse(json, &self.out)?);
        }
        let size = self.train_bpe.context("tokenize needs --tokenizer or --train-bpe")?;
        let tokenizer = train_bpe(shards, reading, size as usize)?;
        output.journal().save("tokenizer", &tokenizer.json(), &[])?;
        Ok(tokenizer)
    }

    /// Points out what was guessed or left out.
    fn remark(&self, outcome: &Outcome) {
        let out = self.out.display();
        if let Some(count) = outcome.counts.get("documents_broken") {
            log(format!(
                "warning: {count} broken documents were skipped; {out}/_skipped lists them"
            ));
        }
        if let Some(count) = outcome.counts.get("shards_cut_short") {
            log(format!(
                "warning: {count} shards could not be read to their end; each lost rest counts as one document"
            ));
        }
        if outcome.counts.contains_key("shards_of_plain_text") && self.reading.split.is_none() {
            log("note: plain text was read as one document per line; see --split");
        }
        if outcome.counts.contains_key("documents_pretokenized") && !self.prepacked {
            log(
                "note: each list of token ids was taken as a document; if they are finished rows, pass --prepacked",
            );
        }
    }
}
