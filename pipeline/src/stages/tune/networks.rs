//! The network that `tune stn` tunes, from options to data.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail};
use clap::Args;
use rand::seq::SliceRandom;
use tokensift_datasets::artifact::{Artifact, Plan};
use tokensift_datasets::{Error, Images, Rows, generator};
use tokensift_lm::Config;
use tokensift_tuning::stn::{Cnn, Lstm, Network, Size, Splits, Texts, Transformer};

use crate::cli::Misuse;
use crate::context::Context;
use crate::forecast::{Forecast, Table};
use crate::stages::inputs::{ModelInput, open_beside, open_data, open_files};
use crate::values::at_least;

/// Without `--validation`, one image in so many is held out, as in the paper.
const HELD_OUT: usize = 5;

#[derive(Debug, Args)]
pub(super) struct NetworkOptions {
    /// What to train on: a store or a selection; for lstm also text files, whose words are taken; for
    /// cnn, IDX files of images and labels, or CIFAR-10's binary files
    #[arg(required = true)]
    data: Vec<PathBuf>,
    /// lstm, cnn, or one of our transformers: a preset, a config.json or a model folder
    #[arg(long)]
    model: PathBuf,
    /// The data that hyperparameters are tuned on [default for cnn: a fifth of the images]
    #[arg(long, value_name = "DATA")]
    validation: Vec<PathBuf>,
    /// Data to measure the result on, once
    #[arg(long, value_name = "DATA")]
    test: Vec<PathBuf>,
    /// Rows, stretches of text or images in a step [default: 16, 20 for lstm, 128 for cnn]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    batch_size: Option<u64>,
    /// The units of lstm, or the channels of cnn's first layer [default: 200 and 16; the paper has
    /// 650 and 64]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=1 << 14))]
    width: Option<u64>,
    /// Tokens in each stretch of a step of lstm [default: 35]
    #[arg(long, value_name = "N", value_parser = at_least(2))]
    seq_len: Option<u64>,
    /// The most frequent words that lstm knows, if it reads text files [default: 10000]
    #[arg(long, value_name = "N", value_parser = at_least(2))]
    vocabulary: Option<u64>,
    /// Train on only so many tokens (lstm) or images (cnn)
    #[arg(long, value_name = "N", value_parser = at_least(2))]
    limit: Option<u64>,
}

/// A network, and the word of each id if it has made its own.
pub(super) type Opened = (Box<dyn Network>, Vec<String>);

impl NetworkOptions {
    fn is(&self, name: &str) -> bool {
        self.model == Path::new(name)
    }

    pub fn check(&self) -> Result<(), Misuse> {
        let (lstm, cnn) = (self.is("lstm"), self.is("cnn"));
        let several =
            [&self.data, &self.validation, &self.test].iter().any(|paths| paths.len() > 1);
        Err(Misuse(
            match () {
                _ if !cnn && self.validation.is_empty() => "a language model needs --validation",
                _ if !lstm && self.seq_len.or(self.vocabulary).is_some() => {
                    "--seq-len and --vocabulary are for --model lstm"
                }
                _ if !lstm && !cnn && self.width.or(self.limit).is_some() => {
                    "--width and --limit are for --model lstm and cnn"
                }
                _ if !lstm && !cnn && several => {
                    "a transformer takes one store or selection for each set"
                }
                _ => return Ok(()),
            }
            .into(),
        ))
    }

    fn examples(&self) -> usize {
        self.batch_size.unwrap_or(if self.is("cnn") {
            128
        } else if self.is("lstm") {
            20
        } else {
            16
        }) as usize
    }

    fn limit(&self) -> usize {
        self.limit.map_or(usize::MAX, |limit| limit as usize)
    }

    /// The data of `lstm` and `cnn` is read now, since the defaults depend on its size.
    pub fn open(&self, context: &Context, plan: &mut Plan) -> Result<Opened> {
        plan.setting("batch_size", self.examples()).setting("limit", self.limit);
        if self.is("cnn") {
            let width = self.width.unwrap_or(16);
            plan.setting("model", "cnn").setting("width", width);
            return Ok((
                Box::new(Cnn::new(
                    self.images(plan)?,
                    width as usize,
                    self.examples(),
                    &context.device,
                )),
                Vec::new(),
            ));
        }
        if self.is("lstm") {
            return self.lstm(context, plan);
        }
        let rows = self.rows(plan)?;
        let start = ModelInput::trainable("model", &self.model, rows.training.store(), plan)?
            .load(context)?;
        Ok((Box::new(Transformer::new(start, rows, self.examples(), context.seed())), Vec::new()))
    }

    fn rows(&self, plan: &mut Plan) -> Result<Splits<Rows>> {
        let ([data], [validation], [] | [_]) =
            (&self.data[..], &self.validation[..], &self.test[..])
        else {
            bail!(Misuse("give one store or selection for each set".into()));
        };
        let training = open_data(data, plan)?;
        let mut beside = |role, path: &PathBuf| open_beside(role, path, training.store(), plan);
        let (validation, test) = (
            beside("validation set", validation)?,
            self.test.first().map(|path| beside("test set", path)).transpose()?,
        );
        Ok(Splits { training, validation, test })
    }

    fn lstm(&self, context: &Context, plan: &mut Plan) -> Result<Opened> {
        let (width, length) = (self.width.unwrap_or(200), self.seq_len.unwrap_or(35));
        plan.setting("model", "lstm").setting("width", width).setting("seq_len", length);
        Artifact::refuse_unfinished(&self.data[0])?;
        let mut texts = if Artifact::exists(&self.data[0]) {
            if self.vocabulary.is_some() {
                bail!(Misuse("--vocabulary is for text files; a store has its own".into()));
            }
            Texts::of_rows(&self.rows(plan)?, self.limit())?
        } else {
            let vocabulary = self.vocabulary.unwrap_or(10_000);
            plan.setting("vocabulary", vocabulary);
            let files = Splits {
                training: open_files("text", &self.data, plan)?,
                validation: open_files("validation set", &self.validation, plan)?,
                test: Some(open_files("test set", &self.test, plan)?)
                    .filter(|files| !files.is_empty()),
            };
            Texts::of_words(&files, self.limit(), vocabulary as usize)?
        };
        let (words, Splits { training, validation, test }) =
            (std::mem::take(&mut texts.words), &texts.ids);
        let sets = [(training, &self.data), (validation, &self.validation)]
            .into_iter()
            .chain(test.iter().map(|ids| (ids, &self.test)));
        let (tokens, shortest) =
            sets.map(|(ids, paths)| (ids.len(), &paths[0])).min().context("there is no text")?;
        let too_short = || {
            let cause = format!(
                "gives {tokens} tokens, too few for one batch of {} × {length}",
                self.examples()
            );
            Error::new(shortest, cause).help("lower --batch-size or --seq-len")
        };
        let lstm =
            Lstm::new(texts, width as usize, self.examples(), length as usize, &context.device)
                .ok_or_else(too_short)?;
        Ok((Box::new(lstm), words))
    }

    /// Which images are held out or left out does not depend on the seed, so that runs can be compared.
    fn images(&self, plan: &mut Plan) -> Result<Splits<Images>> {
        let all = Images::read(&open_files("images", &self.data, plan)?)?;
        let mut beside = |role, paths: &[PathBuf]| -> Result<Option<Images>> {
            let Some(first) = paths.first() else { return Ok(None) };
            let images = Images::read(&open_files(role, paths, plan)?)?;
            all.check_shape(&images, first)?;
            Ok(Some(images))
        };
        let (given, test) =
            (beside("validation set", &self.validation)?, beside("test set", &self.test)?);
        let mut order = Vec::from_iter(0..all.labels().len());
        order.shuffle(&mut generator(0, "held-out images", &[]));
        let held = if given.is_some() {
            0
        } else {
            order.len().min(self.limit().saturating_mul(HELD_OUT) / (HELD_OUT - 1)) / HELD_OUT
        };
        let (held, rest) = order.split_at(held);
        let too_few = || {
            Error::new(&self.data[0], "has too few images to hold a fifth out")
                .help("pass --validation")
        };
        let validation = given.or_else(|| all.picked(held)).ok_or_else(too_few)?;
        Ok(Splits {
            training: all.picked(&rest[..rest.len().min(self.limit())]).ok_or_else(too_few)?,
            validation,
            test,
        })
    }

    /// For a transformer, its rows, architecture and size, which need not exist yet.
    pub fn foreseen(&self, forecast: &Forecast) -> Result<Option<(Table, Config, Size)>> {
        if self.is("lstm") || self.is("cnn") {
            return Ok(None);
        }
        let data = forecast.table(&self.data[0])?;
        let (config, _) = forecast.trainable(&self.model, &data)?;
        let size = Transformer::size_of(&config, data.rows as u64, data.length, self.examples());
        Ok(Some((data, config, size)))
    }
}
