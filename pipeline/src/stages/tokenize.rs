//! `tokensift tokenize`

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::{ArgGroup, Args};
use rayon::prelude::*;
use tokensift_datasets::artifact::{Kind, Plan, hash_files};
use tokensift_datasets::{Packing, ShardList, StoreSettings, Tokenizer, tokenize, train_bpe};

use super::Stage;
use crate::context::{Context, Outcome};
use crate::progress::Progress;
use crate::terminal::log;
use crate::values::{at_least, one_of};

#[derive(Debug, Args)]
#[command(group = ArgGroup::new("vocabulary").required(true))]
pub(crate) struct Tokenize {
    /// Files, folders or globs: JSON Lines (plain, gzip, zstd) or Parquet
    #[arg(required = true, value_name = "INPUT")]
    inputs: Vec<PathBuf>,
    /// A tokenizer.json, or a model folder or store that holds one
    #[arg(long, value_name = "FILE", group = "vocabulary")]
    tokenizer: Option<PathBuf>,
    /// Train a byte-level BPE of this many tokens on the inputs instead
    #[arg(long, value_name = "SIZE", group = "vocabulary", value_parser = clap::value_parser!(u64).range(257..=1 << 22))]
    train_bpe: Option<u64>,
    /// Tokens per row
    #[arg(long, value_name = "N", value_parser = at_least(2))]
    seq_len: u64,
    /// The store to write
    #[arg(long, value_name = "STORE")]
    out: PathBuf,
    /// The field that holds a document's text
    #[arg(long, value_name = "NAME", default_value = "text")]
    text_field: String,
    /// Pack a file's documents end to end, or start a new row for each
    #[arg(long, default_value = "concat", value_parser = one_of([("concat", Packing::Concat), ("document", Packing::Document)]))]
    pack: Packing,
    /// The token that ends each document [default: the tokenizer's own]
    #[arg(long, value_name = "TOKEN", conflicts_with = "train_bpe")]
    eos_token: Option<String>,
}

impl Stage for Tokenize {
    fn run(&self, context: &Context) -> Result<Outcome> {
        let ShardList { shards, passed_over, .. } = ShardList::find(&self.inputs)?;
        if let Some(first) = passed_over.first() {
            log(format!(
                "note: passed over {} entries that are not shards, such as {}",
                passed_over.len(),
                first.display()
            ));
        }
        let mut plan = Plan::new(Kind::Store);
        plan.setting("seq_len", self.seq_len)
            .setting("text_field", &self.text_field)
            .setting("pack", self.pack);
        plan.setting("train_bpe", self.train_bpe);
        let given = self.tokenizer.as_deref().map(Tokenizer::open).transpose()?;
        if let Some(tokenizer) = &given {
            plan.setting(
                "eos_token",
                tokenizer.token(tokenizer.end_of_text(self.eos_token.as_deref())?),
            );
            plan.input("tokenizer", tokenizer.path(), hash_files(&[tokenizer.path().into()])?);
        }
        let hashes: Vec<_> =
            shards.par_iter().map(|shard| hash_files(std::slice::from_ref(&shard.path))).collect();
        for (shard, hash) in shards.iter().zip(hashes) {
            plan.input(&format!("shard {}", shard.source), &shard.path, hash?);
        }

        context.produce(&self.out, plan, |output| {
            let tokenizer = match (given, self.train_bpe) {
                (Some(tokenizer), _) => tokenizer,
                (None, Some(size)) => train_bpe(&shards, &self.text_field, size as usize)?,
                (None, None) => bail!("tokenize needs --tokenizer or --train-bpe"),
            };
            let mut settings = StoreSettings::new(
                self.seq_len as usize,
                tokenizer.end_of_text(self.eos_token.as_deref())?,
            );
            settings.text_field.clone_from(&self.text_field);
            settings.packing = self.pack;
            let progress =
                Progress::new("tokenize", 0, shards.iter().map(|shard| shard.bytes).sum());
            Ok(tokenize(&shards, &tokenizer, &settings, &output.folder(), &|bytes| {
                progress.advance(bytes, 0, None)
            })?)
        })
    }
}
