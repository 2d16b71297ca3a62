//! `tokensift select`

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use clap::{ArgGroup, Args};
use serde_json::{Map, Value};
use tokensift_datasets::artifact::{Artifact, Kind, Output, Piece, Plan, Summary};
use tokensift_datasets::{
    Amount, Passages, RowSet, SelectSettings, Shard, Sources, Store, Unit, select,
};

use super::Stage;
use super::inputs::open_files;
use super::score::BYTES_PER_SCORE;
use crate::cli::Misuse;
use crate::context::{Context, Outcome};
use crate::forecast::{Cost, Forecast, Table};
use crate::progress::Progress;
use crate::query::rows_meeting;
use crate::spread::{self, Work};
use crate::terminal::log;
use crate::values::{at_least, count, fraction, not_negative, one_of};

const OVERLAP_WORDS: u64 = 13;
/// A row's hash in a table that is half full.
const DUPLICATE_BYTES: f64 = 34.0;

#[derive(Debug, Args)]
#[command(group = ArgGroup::new("amount").required(true))]
pub(crate) struct Select {
    /// The scores to rank
    scores: PathBuf,
    /// The share to keep; the count is rounded, and of equal scores the lower row_id wins
    #[arg(long, value_name = "FRACTION", group = "amount", value_parser = fraction)]
    top: Option<f64>,
    /// Keep the best that fit in this many tokens, such as 250M or 10B
    #[arg(long, value_name = "N", group = "amount", value_parser = count)]
    tokens: Option<u64>,
    /// Keep what lies between two quantiles of the scores, such as 0.4:0.6 for middling perplexity
    #[arg(long, value_name = "FROM:TO", group = "amount", value_parser = band, conflicts_with_all = ["lowest", "temperature", "quota"])]
    band: Option<Amount>,
    /// The selection to write
    #[arg(long, value_name = "SELECTION")]
    out: PathBuf,
    /// What to rank: documents need tokenize --pack document, and tokens need score --per-token
    #[arg(long, default_value = "row", value_parser = one_of([("row", Unit::Row), ("document", Unit::Document), ("token", Unit::Token)]))]
    unit: Unit,
    /// Rank only the rows that meet this condition on row_id, score, source or input_ids; or on
    /// their documents, such as field(fields, 'meta.source') = 'arxiv'
    #[arg(long = "where", value_name = "SQL")]
    condition: Option<String>,
    /// Keep the lowest scores, such as the lowest losses
    #[arg(long)]
    lowest: bool,
    /// Draw without replacement, with chances in proportion to exp(score / T); 0 keeps the best
    #[arg(long, value_name = "T", default_value = "0", value_parser = not_negative)]
    temperature: f64,
    /// Take this share of the selection from some sources, such as 'c4-*=0.5'
    #[arg(long, value_name = "SOURCES=SHARE", value_parser = quota)]
    quota: Vec<(Sources, f64)>,
    /// Of rows or documents with the same tokens, rank only the first
    #[arg(long)]
    dedup: bool,
    /// Leave out rows that share a long run of words with this evaluation set
    #[arg(long, value_name = "FILE")]
    exclude_overlap: Vec<PathBuf>,
    /// The length of such a run [default: 13]
    #[arg(long, value_name = "N", requires = "exclude_overlap", value_parser = at_least(1))]
    overlap_words: Option<u64>,
}

fn band(text: &str) -> Result<Amount, &'static str> {
    let parse = |(from, to)| Some((not_negative(from).ok()?, fraction(to).ok()?));
    let band = text.split_once(':').and_then(parse).filter(|(from, to)| from < to);
    band.map(|(from, to)| Amount::Band(from, to))
        .ok_or("must be two rising shares from 0 to 1, such as 0.4:0.6")
}

fn quota(text: &str) -> Result<(Sources, f64), &'static str> {
    let parse =
        |(sources, share): (&str, &str)| Some((sources.parse().ok()?, not_negative(share).ok()?));
    text.rsplit_once('=').and_then(parse).ok_or("must be SOURCES=SHARE, such as 'c4-*=0.5'")
}

impl Select {
    fn settings(&self, context: &Context) -> Result<SelectSettings> {
        let amount = self.top.map(Amount::Top).or(self.tokens.map(Amount::Tokens)).or(self.band);
        let mut settings =
            SelectSettings::new(amount.context("select needs --top, --tokens or --band")?);
        (settings.lowest, settings.unit) = (self.lowest || self.band.is_some(), self.unit);
        settings.temperature = Some(self.temperature).filter(|&temperature| temperature > 0.0);
        settings.seed = settings.temperature.map(|_| context.seed());
        settings.quotas.clone_from(&self.quota);
        Ok(settings)
    }

    fn overlap_words(&self) -> Option<u64> {
        self.exclude_overlap.first().map(|_| self.overlap_words.unwrap_or(OVERLAP_WORDS))
    }

    /// The rows that may be ranked, unless all may. Notes in `counts` how many were dropped, and why.
    fn candidates<'a>(
        &self,
        scores: &Artifact,
        store: &'a Store,
        excluded: &[Shard],
        counts: &mut Map<String, Value>,
    ) -> Result<Option<RowSet<'a>>> {
        let meeting = |condition| {
            rows_meeting(condition, scores, store).with_context(|| format!("--where {condition:?}"))
        };
        let allowed = self.condition.as_deref().map(meeting).transpose()?;
        if !self.dedup && excluded.is_empty() {
            return Ok(allowed);
        }
        let mut rows = RowSet::scored(store, scores, allowed.as_ref())?;
        let bar = |label| Progress::new(label, 0, store.artifact().count("rows").unwrap_or(0));
        if let Some(words) = self.overlap_words() {
            let (passages, progress) = (Passages::read(excluded, words as usize)?, bar("overlap"));
            if let short @ 1.. = passages.too_short() {
                log(format!(
                    "warning: {short} records have fewer than {words} words, and cannot be found; see --overlap-words"
                ));
            }
            let dropped =
                rows.remove_overlap(&passages, &|rows| progress.advance(rows, 0, None))?;
            counts.insert("overlapping_rows".into(), dropped.into());
        }
        if self.dedup {
            let progress = bar("duplicates");
            let dropped =
                rows.remove_duplicates(self.unit, &|rows| progress.advance(rows, 0, None))?;
            counts.insert("duplicate_rows".into(), dropped.into());
        }
        Ok(Some(rows))
    }
}

impl Stage for Select {
    fn check(&self) -> Result<(), Misuse> {
        match self.quota.iter().map(|quota| quota.1).sum::<f64>() {
            total if total > 1.0 + 1e-9 => {
                Err(Misuse(format!("the shares of --quota add up to {total:.3}, more than 1")))
            }
            _ => Ok(()),
        }
    }

    fn run(&self, context: &Context) -> Result<Outcome> {
        spread::run(&self.open(context)?, None, context)
    }

    /// As if `--where`, `--dedup` and `--exclude-overlap` left every row in.
    fn forecast(&self, forecast: &mut Forecast, context: &Context) -> Result<Cost> {
        let scores = forecast.table(&self.scores)?;
        let share = match self.settings(context)?.amount {
            _ if self.unit == Unit::Token => 1.0,
            Amount::Top(share) => share,
            Amount::Tokens(budget) => (budget as f64 / scores.tokens()).min(1.0),
            Amount::Band(from, to) => to - from,
            _ => 1.0,
        };
        let kept = Table { rows: (scores.rows * share).round().max(1.0), ..scores.clone() };
        let masks = if self.unit == Unit::Token { kept.tokens() / 8.0 } else { 0.0 };
        let hashes = if self.dedup { scores.rows * DUPLICATE_BYTES } else { 0.0 };
        let cost =
            Cost { disk: kept.rows * BYTES_PER_SCORE + masks, memory: hashes, ..scores.scanned() };
        forecast.foresee(&self.out, kept, None);
        Ok(cost)
    }

    fn divide(&self, context: &Context) -> Option<Result<Box<dyn Work + '_>>> {
        Some(self.open(context).map(|work| Box::new(work) as _))
    }
}

/// It is always one piece: it reads a few bytes for each row, and must see them all to rank them.
struct Selecting<'a> {
    stage: &'a Select,
    plan: Plan,
    scores: Artifact,
    store: Store,
    settings: SelectSettings,
    excluded: Vec<Shard>,
}

impl Select {
    fn open(&self, context: &Context) -> Result<Selecting<'_>> {
        let kinds = [Kind::Scores, Kind::Selection];
        let scores = match spread::is_shared(None, context) || self.scores.starts_with("s3:") {
            true => Artifact::open_lazily(&self.scores, Some(&kinds))?,
            false => Artifact::open_as(&self.scores, &kinds)?,
        };
        let (store, settings) = (Store::behind(&scores)?, self.settings(context)?);
        let mut plan = Plan::new(Kind::Selection);
        plan.artifact("scores", &scores).artifact("store", store.artifact());
        plan.settings(&settings).setting("where", &self.condition);
        plan.setting("dedup", self.dedup.then_some(true))
            .setting("overlap_words", self.overlap_words());
        let excluded = open_files("evaluation set", &self.exclude_overlap, &mut plan)?;
        Ok(Selecting { stage: self, plan, scores, store, settings, excluded })
    }

    /// Whether it needs nothing of the store but its manifest.
    fn goes_by_scores_alone(&self) -> bool {
        self.unit == Unit::Row
            && self.tokens.is_none()
            && self.condition.is_none()
            && self.exclude_overlap.is_empty()
            && !self.dedup
    }
}

impl Work for Selecting<'_> {
    fn out(&self) -> &Path {
        &self.stage.out
    }

    fn outline(&self) -> &Plan {
        &self.plan
    }

    fn make(&self, _: Piece, output: &Output, _: &Context) -> Result<Summary> {
        let Self { stage, scores, store, settings, excluded, .. } = self;
        if !stage.goes_by_scores_alone() {
            store.artifact().fetch_all()?;
        }
        let mut dropped = Map::new();
        let allowed = stage.candidates(scores, store, excluded, &mut dropped)?;
        let passes = if stage.band.is_some() { 5 } else { 3 };
        let progress = Progress::new("select", 0, passes * scores.count("rows").unwrap_or(0));
        let advance = |rows| progress.advance(rows, 0, None);
        let mut summary =
            select(scores, store, settings, allowed.as_ref(), &output.folder(), &advance)?;
        summary.counts.extend(dropped);
        Ok(summary)
    }
}
