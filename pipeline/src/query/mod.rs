//! DataFusion over artifacts, behind a blocking interface.
//!
//! Tables are opened by URL and conditions are parsed as expressions, so no path or name is ever
//! pasted into SQL.

mod condition;
mod field;
mod sql;

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use arrow::array::RecordBatch;
use arrow::json::writer::{JsonArray, WriterBuilder};
use datafusion::error::DataFusionError;
use datafusion::execution::memory_pool::FairSpillPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::logical_expr::SortExpr;
use datafusion::prelude::{DataFrame, ParquetReadOptions, SessionConfig, SessionContext, col};
use futures::StreamExt;
use serde_json::Value;
use tokensift_datasets::InFile;
use url::Url;

pub(crate) use self::condition::rows_meeting;
pub(crate) use self::sql::Sql;

/// The planner recurses deeply, and is built without optimization.
pub(crate) const STACK_BYTES: usize = 32 << 20;
/// Past this, sorts and joins spill to the temporary folder.
const MEMORY_BYTES: usize = 1 << 30;
/// More would leave each too little of that memory.
const MOST_PARTITIONS: usize = 8;

pub(crate) struct Engine {
    runtime: tokio::runtime::Runtime,
    session: SessionContext,
}

/// DataFusion's message alone: its chain of causes says the same thing several times.
fn plain(error: DataFusionError) -> anyhow::Error {
    anyhow!("{}", error.find_root().strip_backtrace())
}

/// The highest scores first, or the lowest. Of equal ones the lower `row_id` comes first.
pub(crate) fn ranking(lowest: bool) -> Vec<SortExpr> {
    vec![col("score").sort(lowest, false), col("row_id").sort(true, false)]
}

impl Engine {
    pub fn new() -> Result<Self> {
        let threads = rayon::current_num_threads().min(MOST_PARTITIONS);
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(threads)
            .thread_stack_size(STACK_BYTES)
            .build()?;
        // A hash join cannot spill, and the planner takes a merge join only with several partitions.
        let config = SessionConfig::new()
            .with_target_partitions(threads.max(2))
            .set_bool("datafusion.optimizer.prefer_hash_join", false);
        // Parquet statistics leave out NaN, so with them a NaN among equal scores reads as the others.
        let config = config.with_collect_statistics(false);
        let environment = RuntimeEnvBuilder::new()
            .with_memory_pool(std::sync::Arc::new(FairSpillPool::new(MEMORY_BYTES)));
        let session = SessionContext::new_with_config_rt(config, environment.build_arc()?);
        session.register_udf(field::function());
        Ok(Self { runtime, session })
    }

    /// The table made of these Parquet files.
    pub fn table(&self, files: &[PathBuf]) -> Result<DataFrame> {
        let url = |file: &PathBuf| -> Result<String> {
            let url = Url::from_file_path(file.canonicalize().in_file(file)?);
            Ok(url.map_err(|()| "has no URL").in_file(file)?.into())
        };
        let urls = files.iter().map(url).collect::<Result<Vec<_>>>()?;
        let options = ParquetReadOptions { file_extension: "", ..ParquetReadOptions::default() };
        self.runtime.block_on(self.session.read_parquet(urls, options)).map_err(plain)
    }

    /// Streams the result of `query` through `consume`.
    pub fn for_each(
        &self,
        query: DataFrame,
        mut consume: impl FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        self.runtime.block_on(async {
            let mut batches = query.execute_stream().await.map_err(plain)?;
            while let Some(batch) = batches.next().await {
                consume(batch.map_err(plain)?)?;
            }
            Ok(())
        })
    }

    /// The result of `query`, as one JSON object per row.
    pub fn records(&self, query: DataFrame) -> Result<Vec<Value>> {
        let mut writer =
            WriterBuilder::new().with_explicit_nulls(true).build::<_, JsonArray>(Vec::new());
        self.for_each(query, |batch| Ok(writer.write(&batch)?))?;
        writer.finish()?;
        Ok(serde_json::from_slice(&writer.into_inner())?)
    }
}
