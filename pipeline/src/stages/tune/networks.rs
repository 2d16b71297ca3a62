//! The network that `tune stn` tunes, from options to data.

use rand::seq::SliceRandom;
use tokensift_datasets::{Images, generator};
use tokensift_lm::Config;
use tokensift_tuning::stn::{Cnn, Lstm, Network, Size, Splits, Texts, Transformer};

use crate::stages::inputs::{ModelInput, open_beside, open_data, open_files};
use crate::stages::prelude::*;

/// Without `validation`, one image in so many is held out, as in the paper.
const HELD_OUT: usize = 5;

/// The network to tune, and its data.
#[derive(Clone, Debug, Args, Serialize)]
#[non_exhaustive]
pub struct NetworkOptions {
    /// What to train on: a store or a selection; for lstm also text files, whose words are taken; for
    /// cnn, IDX files of images and labels, or CIFAR-10's binary files
    #[arg(required = true)]
    pub data: Vec<PathBuf>,
    /// lstm, cnn, or one of our transformers: a preset, a config.json or a model folder
    #[arg(long)]
    pub model: PathBuf,
    /// The validation set, on which hyperparameters are tuned [default for cnn: a fifth of the images]
    #[arg(long, value_name = "DATA")]
    pub validation: Vec<PathBuf>,
    /// The test set, evaluated once at the end
    #[arg(long, value_name = "DATA")]
    pub test: Vec<PathBuf>,
    /// Sequences or images per step [default: 16, 20 for lstm, 128 for cnn]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    pub batch_size: Option<u64>,
    /// The hidden units of lstm, or the channels of cnn's first layer [default: 200 and 16; the paper has
    /// 650 and 64]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=1 << 14))]
    pub width: Option<u64>,
    /// The sequence length of lstm, for truncated backpropagation [default: 35]
    #[arg(long, value_name = "N", value_parser = at_least(2))]
    pub seq_len: Option<u64>,
    /// The vocabulary size of lstm, in words, if it reads text files [default: 10000]
    #[arg(long, value_name = "N", value_parser = at_least(2))]
    pub vocabulary: Option<u64>,
    /// Train on only so many tokens (lstm) or images (cnn)
    #[arg(long, value_name = "N", value_parser = at_least(2))]
    pub limit: Option<u64>,
}

/// A network, and the word of each id if it has made its own.
pub(crate) type Opened = (Box<dyn Network>, Vec<String>);

impl NetworkOptions {
    fn is(&self, name: &str) -> bool {
        self.model == Path::new(name)
    }

    pub(super) fn is_transformer(&self) -> bool {
        !self.is("lstm") && !self.is("cnn")
    }

    pub(crate) fn check(&self) -> Result<(), Misuse> {
        let (lstm, cnn) = (self.is("lstm"), self.is("cnn"));
        let several =
            [&self.data, &self.validation, &self.test].iter().any(|paths| paths.len() > 1);
        needs(!cnn, !self.validation.is_empty(), "a language model needs [`validation`]")?;
        let reads_words = self.seq_len.or(self.vocabulary).is_some();
        needs(reads_words, lstm, "[`seq_len`] and [`vocabulary`] are for [`model`] lstm")?;
        let is_sized = self.width.or(self.limit).is_some();
        needs(is_sized, lstm || cnn, "[`width`] and [`limit`] are for [`model`] lstm and cnn")?;
        needs(several, lstm || cnn, "a transformer takes one store or selection for each set")
    }

    fn examples(&self) -> usize {
        let usual = [("cnn", 128), ("lstm", 20)].into_iter().find(|usual| self.is(usual.0));
        self.batch_size.or(usual.map(|usual| usual.1)).unwrap_or(16) as usize
    }

    fn limit(&self) -> usize {
        self.limit.map_or(usize::MAX, |limit| limit as usize)
    }

    /// The data of `lstm` and `cnn` is read now, since the defaults depend on its size.
    pub(crate) fn open(&self, plan: &mut Planner) -> Result<Opened> {
        plan.setting("batch_size", self.examples()).setting("limit", self.limit);
        if self.is("cnn") {
            let width = self.width.unwrap_or(16);
            plan.setting("model", "cnn").setting("width", width);
            let cnn =
                Cnn::new(self.images(plan)?, width as usize, self.examples(), &plan.engine.device);
            return Ok((Box::new(cnn), Vec::new()));
        }
        if self.is("lstm") {
            return self.lstm(plan);
        }
        let rows = self.rows(plan)?;
        let input = ModelInput::trainable("model", &self.model, rows.training.store(), plan)?;
        let start = input.load(plan.engine)?;
        let transformer = Transformer::new(start, rows, self.examples(), plan.engine.seed());
        Ok((Box::new(transformer), Vec::new()))
    }

    fn rows(&self, plan: &mut Plan) -> Result<Splits<Rows>> {
        let ([data], [validation], [] | [_]) =
            (&self.data[..], &self.validation[..], &self.test[..])
        else {
            bail!(Misuse("give one store or selection for each set".into()));
        };
        let training = open_data(data, plan)?;
        let mut beside = |role, path: &PathBuf| open_beside(role, path, training.store(), plan);
        let validation = beside("validation set", validation)?;
        let test = self.test.first().map(|path| beside("test set", path)).transpose()?;
        Ok(Splits { training, validation, test })
    }

    fn lstm(&self, plan: &mut Planner) -> Result<Opened> {
        let (width, length) = (self.width.unwrap_or(200), self.seq_len.unwrap_or(35));
        plan.setting("model", "lstm").setting("width", width).setting("seq_len", length);
        Artifact::refuse_unfinished(&self.data[0])?;
        let mut texts = if Artifact::exists(&self.data[0]) {
            let message = "[`vocabulary`] is for text files; a store has its own";
            needs(true, self.vocabulary.is_none(), message)?;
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
        let rows = self.examples();
        let cause = format!("gives {tokens} tokens, too few for one batch of {rows} × {length}");
        let too_short = Error::new(shortest, cause).help("lower [`batch_size`] or [`seq_len`]");
        let lstm = Lstm::new(texts, width as usize, rows, length as usize, &plan.engine.device);
        Ok((Box::new(lstm.ok_or(too_short)?), words))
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
        let used = order.len().min(self.limit().saturating_mul(HELD_OUT) / (HELD_OUT - 1));
        let (held, rest) = order.split_at(if given.is_some() { 0 } else { used / HELD_OUT });
        let cause = "has too few images to hold a fifth out";
        let too_few = || Error::new(&self.data[0], cause).help("pass [`validation`]");
        let validation = given.or_else(|| all.picked(held)).ok_or_else(too_few)?;
        let training = all.picked(&rest[..rest.len().min(self.limit())]).ok_or_else(too_few)?;
        Ok(Splits { training, validation, test })
    }

    /// For a transformer, its rows, architecture and size, which need not exist yet.
    pub(crate) fn size(&self, estimator: &Estimator) -> Result<Option<(Table, Config, Size)>> {
        if !self.is_transformer() {
            self.data.iter().try_for_each(|data| estimator.check_exists(data))?;
            return Ok(None);
        }
        let data = estimator.table(&self.data[0])?;
        let (config, _) = estimator.trainable(&self.model, &data)?;
        let size = Transformer::size_of(&config, data.rows as u64, data.length, self.examples());
        Ok(Some((data, config, size)))
    }
}
