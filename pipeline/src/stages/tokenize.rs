//! `tokensift tokenize`

use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context as _, Result};
use clap::{ArgGroup, Args};
use tokensift_datasets::artifact::{Kind, Output, Piece, Plan, Summary, hash_files};
use tokensift_datasets::{
    HubFiles, Packing, Reading, Shard, ShardList, StoreSettings, Tokenizer, Watcher,
    forecast_store, join_store, tokenize_piece, train_bpe,
};

use super::Stage;
use super::inputs::local_or_hub;
use super::reading::ReadingOptions;
use crate::context::{Context, Outcome};
use crate::forecast::{Cost, Forecast, Table};
use crate::interrupt;
use crate::progress::Progress;
use crate::spread::{self, Sharding, Work};
use crate::terminal::log;
use crate::values::{one_of, positive};

/// What each thread holds of a shard: records, their tokens, and a row group.
const THREAD_BYTES: f64 = 25e6;
/// The memory of a tokenizer, in times the size of its file.
const TOKENIZER_GROWTH: f64 = 40.0;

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
    #[arg(long, value_name = "SIZE", group = "vocabulary", conflicts_with = "shard", value_parser = clap::value_parser!(u64).range(257..=1 << 22))]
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
    pub sharding: Sharding,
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
        let outcome = spread::run(&self.open()?, self.sharding.shard, context)?;
        self.remark(&outcome);
        Ok(outcome)
    }

    fn forecast(&self, forecast: &mut Forecast, _: &Context) -> Result<Cost> {
        let shards = ShardList::find(&self.inputs)?.shards;
        let mut settings = self.settings(&mut Plan::new(Kind::Store));
        let tokenizer = match &self.tokenizer {
            Some(name) => forecast.tokenizer(name)?,
            None => Rc::new(self.train(&shards, &settings.reading)?),
        };
        settings.eos_id = tokenizer.end_of_text(self.eos_token.as_deref())?;
        let store = forecast_store(&shards, &tokenizer, &settings)?;
        let table = Table {
            rows: store.rows,
            length: store.tokens / store.rows,
            seq_len: settings.seq_len,
            bytes_per_token: store.bytes / store.tokens,
            tokenizer,
            end_of_text: settings.eos_id,
        };
        let input = shards.iter().map(|shard| shard.bytes).sum::<u64>() as f64;
        let memory = (THREAD_BYTES * rayon::current_num_threads() as f64).min(10.0 * input)
            + TOKENIZER_GROWTH * table.tokenizer.json().len() as f64;
        let cost =
            Cost { memory, disk: store.bytes, seconds: Some(store.seconds), ..table.scanned() };
        forecast.foresee(&self.out, table, None);
        Ok(cost)
    }

    fn divide(&self, _: &Context) -> Option<Result<Box<dyn Work + '_>>> {
        Some(self.open().map(|work| Box::new(work) as _))
    }
}

/// A piece is a stretch of the input files.
struct Tokenizing<'a> {
    stage: &'a Tokenize,
    /// With each file's size and time in place of its hash.
    outline: Plan,
    /// Without the files.
    bare: Plan,
    list: ShardList,
    settings: StoreSettings,
    /// `None` if it is to be trained.
    tokenizer: Option<Tokenizer>,
}

impl Work for Tokenizing<'_> {
    fn out(&self) -> &Path {
        &self.stage.out
    }

    fn outline(&self) -> &Plan {
        &self.outline
    }

    fn hash_inputs(&self, piece: Piece, plan: &mut Plan) -> Result<()> {
        let list = self.list.piece(piece);
        for (shard, fingerprint) in list.shards.iter().zip(list.fingerprints()?) {
            plan.input(&shard.role(), &shard.path, fingerprint);
        }
        Ok(())
    }

    fn plan(&self) -> Result<Plan> {
        let mut plan = self.bare.clone();
        self.hash_inputs(Piece::WHOLE, &mut plan).map(|()| plan)
    }

    fn pieces(&self) -> [u64; 2] {
        [self.tokenizer.as_ref().map_or(1, |_| self.list.shards.len() as u64); 2]
    }

    fn make(&self, piece: Piece, output: &Output, _: &Context) -> Result<Summary> {
        let (stage, shards, mut settings) = (self.stage, &self.list.shards, self.settings.clone());
        let tokenizer = match &self.tokenizer {
            Some(given) => given,
            None => &stage.trained(shards, &settings.reading, output)?,
        };
        settings.eos_id = tokenizer.end_of_text(stage.eos_token.as_deref())?;
        let bytes = self.list.piece(piece).shards.iter().map(|shard| shard.bytes).sum();
        let progress = Progress::new("tokenize", 0, bytes);
        interrupt::defer(true);
        let summary = tokenize_piece(shards, piece, tokenizer, &settings, output, &progress)?;
        if summary.is_none() {
            interrupt::check()?;
        }
        summary.context("tokenize stopped before the end")
    }

    fn join(&self, pieces: Vec<Summary>) -> Result<Summary> {
        Ok(join_store(&self.list.shards, pieces)?)
    }
}

impl Tokenize {
    fn open(&self) -> Result<Tokenizing<'_>> {
        let list = ShardList::find(&self.inputs)?;
        if let Some(first) = list.passed_over.first() {
            log(format!(
                "note: passed over {} entries that are not shards, such as {}",
                list.passed_over.len(),
                first.display()
            ));
        }
        let mut bare = Plan::new(Kind::Store);
        let settings = self.settings(&mut bare);
        let tokenizer = self.tokenizer.as_deref().map(|name| self.open_tokenizer(name, &mut bare));
        let (tokenizer, mut outline) = (tokenizer.transpose()?, bare.clone());
        for shard in &list.shards {
            outline.input(&shard.role(), &shard.path, shard.stamp());
        }
        Ok(Tokenizing { stage: self, outline, bare, list, settings, tokenizer })
    }

    fn train(&self, shards: &[Shard], reading: &Reading) -> Result<Tokenizer> {
        let size = self.train_bpe.context("tokenize needs --tokenizer or --train-bpe")?;
        Ok(train_bpe(shards, reading, size as usize)?)
    }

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
        let tokenizer = self.train(shards, reading)?;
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
