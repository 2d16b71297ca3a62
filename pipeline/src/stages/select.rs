//! `tokensift select`

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail};
use arrow::array::AsArray;
use arrow::datatypes::{Float32Type, UInt64Type};
use clap::Args;
use datafusion::functions::math::expr_fn::isnan;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::ExprFunctionExt;
use datafusion::prelude::{DataFrame, col, lit};
use serde_json::json;
use tokensift_datasets::artifact::{Artifact, Kind, Plan, Summary};
use tokensift_datasets::{Error, ScoreWriter, Store};

use super::Stage;
use crate::context::{Context, Outcome};
use crate::query::{Engine, ranking};
use crate::values::fraction;

#[derive(Debug, Args)]
pub(crate) struct Select {
    /// The scores to rank
    scores: PathBuf,
    /// The share of the rows to keep; the count is rounded, and of equal scores the lower row_id wins
    #[arg(long, value_name = "FRACTION", value_parser = fraction)]
    top: f64,
    /// The selection to write
    #[arg(long, value_name = "SELECTION")]
    out: PathBuf,
    /// Rank only the rows that meet this condition on row_id, score, source or input_ids
    #[arg(long = "where", value_name = "SQL")]
    condition: Option<String>,
    /// Keep the lowest scores, such as the lowest losses
    #[arg(long)]
    lowest: bool,
}

impl Stage for Select {
    fn run(&self, context: &Context) -> Result<Outcome> {
        let scores = Artifact::open_as(&self.scores, &[Kind::Scores, Kind::Selection])?;
        let store = Store::behind(&scores)?;
        let mut plan = Plan::new(Kind::Selection);
        plan.artifact("scores", &scores).artifact("store", store.artifact());
        plan.setting("top", self.top)
            .setting("where", &self.condition)
            .setting("lowest", self.lowest);
        context.produce(&self.out, plan, |output| {
            let engine = Engine::new()?;
            let candidates = self.candidates(&engine, &scores, &store)?;
            self.write_top(&engine, candidates, &store, &output.folder())
        })
    }
}

impl Select {
    /// `row_id` and `score` of the rows that meet the condition.
    fn candidates(&self, engine: &Engine, scores: &Artifact, store: &Store) -> Result<DataFrame> {
        let mut rows = engine.table(&scores.parts(""))?.alias("scores")?;
        let unranked = rows.clone().filter(isnan(col("score")).or(col("score").is_null()))?;
        let unranked = unranked
            .sort_by(vec![col("row_id")])?
            .limit(0, Some(1))?
            .select_columns(&["row_id"])?;
        if let Some(row) = engine.records(unranked)?.first() {
            bail!(Error::new(
                scores.path(),
                format!("the score of row_id {} is NaN or null", row["row_id"])
            ));
        }
        if let Some(condition) = &self.condition {
            // The store is joined in only if the condition needs more than the scores.
            if rows.parse_sql_expr(condition).is_err() {
                rows = engine.with_store(rows, store)?;
            }
            let filtered =
                rows.parse_sql_expr(condition).and_then(|condition| rows.filter(condition));
            rows = filtered
                .map_err(crate::query::plain)
                .with_context(|| format!("--where {condition:?}"))?;
        }
        Ok(rows.select_columns(&["row_id", "score"])?)
    }

    fn write_top(
        &self,
        engine: &Engine,
        candidates: DataFrame,
        store: &Store,
        folder: &Path,
    ) -> Result<Summary> {
        let count = engine.count(candidates.clone())?;
        if count == 0 {
            bail!(Error::new(
                &self.scores,
                format!("no row meets --where {:?}", self.condition.as_deref().unwrap_or_default())
            ));
        }
        let wanted = ((count as f64 * self.top).round() as u64).clamp(1, count);
        // A rank, not a LIMIT: a sort spills to disk, where a top-k heap must fit in memory.
        let ranked = candidates
            .window(vec![row_number().order_by(ranking(self.lowest)).build()?.alias("rank")])?;
        let chosen =
            ranked.filter(col("rank").lt_eq(lit(wanted)))?.select_columns(&["row_id", "score"])?;

        let mut writer = ScoreWriter::new(folder);
        let (mut range, mut sources) =
            ((f32::INFINITY, f32::NEG_INFINITY), Vec::<(&str, u64)>::new());
        engine.for_each(chosen.sort_by(vec![col("row_id")])?, |batch| {
            let (Some(ids), Some(scores)) = (
                batch.column(0).as_primitive_opt::<UInt64Type>(),
                batch.column(1).as_primitive_opt::<Float32Type>(),
            ) else {
                bail!(Error::new(&self.scores, "row_id must be u64 and score f32"));
            };
            for (&id, &score) in ids.values().iter().zip(scores.values()) {
                writer.push(id, score, None)?;
                range = (range.0.min(score), range.1.max(score));
                match (sources.last_mut(), store.source(id).unwrap_or_default()) {
                    (Some((last, rows)), source) if *last == source => *rows += 1,
                    (_, source) => sources.push((source, 1)),
                }
            }
            Ok(())
        })?;
        writer.finish()?;
        let rows: u64 = sources.iter().map(|(_, rows)| rows).sum();
        let sources: serde_json::Map<_, _> =
            sources.into_iter().map(|(source, rows)| (source.into(), rows.into())).collect();
        Ok(Summary::new(
            json!({"rows": rows, "candidates": count, "min_score": range.0, "max_score": range.1, "sources": sources}),
        ))
    }
}
