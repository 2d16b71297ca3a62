//! Keeps the best rows, documents or tokens. Nothing is sorted or held, so any number of scores will do.

mod cutoff;
mod row_set;
mod units;

use std::path::Path;

use serde::Serialize;
use serde_json::{Map, json};

use self::cutoff::Cutoff;
pub use self::row_set::RowSet;
use self::units::Candidates;
use crate::artifact::{Artifact, Summary};
use crate::{Error, Result, ScoreWriter, Store};

/// What is ranked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Unit {
    /// Rows, by their scores.
    Row,
    /// Whole documents, by the mean of their rows' scores, weighted by predicted tokens.
    Document,
    /// Predicted tokens, by their own scores. Rows in which none is kept are left out.
    Token,
}

/// How much is kept.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct SelectSettings {
    /// The share to keep. Of equal scores, the earlier wins.
    pub top: f64,
    /// Whether low scores are the good ones.
    pub lowest: bool,
    /// What is ranked.
    pub unit: Unit,
}

impl SelectSettings {
    /// Keeps the share `top` of the rows, those with the highest scores.
    pub fn new(top: f64) -> Self {
        Self { top, lowest: false, unit: Unit::Row }
    }
}

/// The share `fraction` of `count` things: rounded, and at least one if there is any.
pub fn share_of(count: u64, fraction: f64) -> u64 {
    ((count as f64 * fraction).round() as u64).max(1).min(count)
}

/// Writes into `folder` a selection from `scores`, which are about `store`. If `allowed` is given,
/// only its rows are ranked. `progress` is told of further scores; each is read three times.
pub fn select(
    scores: &Artifact,
    store: &Store,
    settings: SelectSettings,
    allowed: Option<&RowSet>,
    folder: &Path,
    progress: &dyn Fn(u64),
) -> Result<Summary> {
    let candidates = Candidates::new(scores, store, settings.unit, allowed, progress)?;
    let mut cutoff =
        Cutoff::find(settings, |visit| candidates.scores(visit))?.ok_or_else(|| {
            let unit = format!("{:?}", settings.unit).to_lowercase();
            let cause = if allowed.is_some() { "meets the condition" } else { "has a score" };
            Error::new(scores.path(), format!("no {unit} {cause}"))
        })?;
    let (mut writer, mut sources) = (ScoreWriter::new(folder), Vec::<(u64, u64)>::new());
    candidates.choose(&mut cutoff, |id, score, mask| {
        match sources.last_mut() {
            Some((first, rows)) if Store::shard_of(*first) == Store::shard_of(id) => *rows += 1,
            _ => sources.push((id, 1)),
        }
        writer.push_selected(id, score, mask)
    })?;
    writer.finish()?;
    let mut summary =
        Summary::new(json!({"rows": sources.iter().map(|(_, rows)| rows).sum::<u64>()}));
    match settings.unit {
        Unit::Row => None,
        Unit::Document => summary.counts.insert("documents".into(), cutoff.wanted.into()),
        Unit::Token => summary.counts.insert("kept_tokens".into(), cutoff.wanted.into()),
    };
    let name =
        |&(id, rows): &(u64, u64)| (store.source(id).unwrap_or_default().into(), rows.into());
    summary.counts.extend([
        ("candidates".into(), cutoff.candidates.into()),
        ("min_score".into(), cutoff.kept.0.into()),
        ("max_score".into(), cutoff.kept.1.into()),
        ("sources".into(), sources.iter().map(name).collect::<Map<_, _>>().into()),
    ]);
    Ok(summary)
}
