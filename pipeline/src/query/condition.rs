//! The rows that meet the condition of `select --where`.

use anyhow::{Context, Result, anyhow};
use arrow::array::AsArray;
use arrow::datatypes::UInt64Type;
use datafusion::prelude::{DataFrame, JoinType};
use tokensift_datasets::artifact::Artifact;
use tokensift_datasets::{RowSet, Store};

use super::{Engine, plain};

/// The condition runs on the smallest table that has its columns, so most need no join.
pub(crate) fn rows_meeting<'a>(
    condition: &str,
    scores: &Artifact,
    store: &'a Store,
) -> Result<RowSet<'a>> {
    let engine = Engine::new()?;
    let meeting =
        |table: DataFrame| table.parse_sql_expr(condition).and_then(|test| table.filter(test));
    let scores = engine.table(&scores.parts(""))?.alias("scores")?;
    let rows = engine.table(&store.artifact().parts(""))?;
    let found = match meeting(scores.clone()).or_else(|_| meeting(rows.clone().alias("store")?)) {
        Ok(found) => found,
        Err(_) => {
            let documents =
                engine.table(&store.artifact().parts("_documents/"))?.alias("documents")?;
            if let Ok(found) = meeting(documents) {
                return RowSet::within_documents(store, |name| {
                    each_id(&engine, found, "document_id", |id| {
                        name(id);
                        Ok(())
                    })
                });
            }
            let rows = rows.with_column_renamed("row_id", "store_row_id")?.alias("store")?;
            let joined =
                scores.join(rows, JoinType::Inner, &["row_id"], &["store_row_id"], None)?;
            meeting(joined).map_err(|error| {
                anyhow!(
                    "{}\nhelp: use either row_id, score, source and input_ids, or a document's source, record, tokens and fields",
                    plain(error)
                )
            })?
        }
    };
    let mut allowed = RowSet::new(store);
    each_id(&engine, found, "row_id", |id| Ok(allowed.insert(id)?))?;
    Ok(allowed)
}

fn each_id(
    engine: &Engine,
    table: DataFrame,
    column: &str,
    mut visit: impl FnMut(u64) -> Result<()>,
) -> Result<()> {
    engine.for_each(table.select_columns(&[column])?, |batch| {
        let ids = batch.column(0).as_primitive_opt::<UInt64Type>().context("ids must be u64")?;
        ids.values().iter().try_for_each(|&id| visit(id))
    })
}
