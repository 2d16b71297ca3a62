//! `tokensift sql`

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use arrow::util::display::array_value_to_string;
use clap::Args;
use datafusion::common::TableReference;
use datafusion::prelude::{DataFrame, SQLOptions};
use serde_json::json;
use tokensift_datasets::artifact::Artifact;
use tokensift_datasets::{Error, InFile};

use super::{Engine, plain};
use crate::terminal::{Report, table};

#[derive(Debug, Args)]
pub(crate) struct Sql {
    /// A read-only query. A quoted path is a table too: SELECT count(*) FROM 'runs/pool'
    query: String,
    /// Artifacts, Parquet files or run folders, named after their folder unless NAME= is given
    #[arg(value_name = "[NAME=]PATH")]
    tables: Vec<String>,
    /// The most rows to print; --json prints all
    #[arg(long, value_name = "N", default_value = "100")]
    max_rows: usize,
}

/// The files of each table, by name.
#[derive(Default)]
struct Tables(BTreeMap<String, Vec<PathBuf>>);

impl Tables {
    fn insert(&mut self, name: String, files: Vec<PathBuf>) -> Result<()> {
        if !files.is_empty() && self.0.insert(name.clone(), files).is_some() {
            bail!("two tables are named {name}\nhelp: name them with NAME=PATH");
        }
        Ok(())
    }

    /// Adds a Parquet file, an artifact, or the artifacts in a run folder and its rounds.
    fn add(&mut self, name: Option<&str>, path: &Path, depth: usize) -> Result<()> {
        let own_name =
            || name.map_or_else(|| identifier(path.file_stem().unwrap_or_default()), Into::into);
        if Artifact::exists(path) {
            let artifact = Artifact::open(path)?;
            let metrics =
                Some(artifact.path().join("metrics.parquet")).filter(|file| file.is_file());
            self.insert(own_name(), metrics.map_or(artifact.parts(""), |file| vec![file]))?;
            self.insert(format!("{}_skipped", own_name()), artifact.parts("_skipped/"))?;
            return self.insert(format!("{}_documents", own_name()), artifact.parts("_documents/"));
        }
        if path.metadata().in_file(path)?.is_file() {
            return self.insert(own_name(), vec![path.into()]);
        }
        for entry in path.read_dir().in_file(path)?.filter(|_| depth > 0) {
            let entry = entry.in_file(path)?;
            let inner = name
                .into_iter()
                .map(String::from)
                .chain([identifier(&entry.file_name())])
                .collect::<Vec<_>>();
            if entry.path().is_dir() {
                self.add(Some(&inner.join("_")), &entry.path(), depth - 1)?;
            }
        }
        Ok(())
    }

    fn add_given(&mut self, name: Option<&str>, path: &Path) -> Result<()> {
        let before = self.0.len();
        Artifact::refuse_unfinished(path)?;
        self.add(name, path, 2)?;
        if self.0.len() == before {
            bail!(Error::new(path, "holds no table"));
        }
        Ok(())
    }
}

/// A name that needs no quotes in SQL.
fn identifier(name: &std::ffi::OsStr) -> String {
    name.to_string_lossy()
        .to_lowercase()
        .replace(|character: char| !character.is_alphanumeric(), "_")
}

impl Sql {
    /// Fills in only the form of the report that will be printed, since either may be large.
    pub fn run(&self, as_json: bool) -> Result<Report> {
        let engine = Engine::new()?;
        let query = self.plan(&engine)?;
        let columns: Vec<String> =
            query.schema().fields().iter().map(|field| field.name().clone()).collect();
        Ok(if as_json {
            Report {
                text: String::new(),
                json: json!({"columns": columns, "rows": engine.records(query)?}),
            }
        } else {
            Report { text: self.text(&engine, query, &columns)?, json: json!(null) }
        })
    }

    fn plan(&self, engine: &Engine) -> Result<DataFrame> {
        let mut tables = Tables::default();
        for table in &self.tables {
            match table.split_once('=').filter(|_| !Path::new(table).exists()) {
                Some((name, path)) => {
                    tables.add_given(Some(&name.to_lowercase()), Path::new(path))?
                }
                None => tables.add_given(None, Path::new(table))?,
            }
        }
        let state = engine.session.state();
        let statement = state
            .sql_to_statement(&self.query, &state.config_options().sql_parser.dialect)
            .map_err(plain)?;
        for reference in state.resolve_table_references(&statement).map_err(plain)? {
            let name = reference.table();
            if !tables.0.contains_key(name) && Path::new(name).exists() {
                tables.add_given(Some(name), Path::new(name))?;
            }
            if let Some(files) = tables.0.get(name) {
                engine
                    .session
                    .register_table(TableReference::bare(name), engine.table(files)?.into_view())?;
            }
        }
        let read_only = SQLOptions::new()
            .with_allow_ddl(false)
            .with_allow_dml(false)
            .with_allow_statements(false);
        engine.runtime.block_on(engine.session.sql_with_options(&self.query, read_only)).map_err(
            |error| {
                let names = tables.0.keys().map(String::as_str).collect::<Vec<_>>().join(", ");
                let help = if names.is_empty() {
                    "name tables after the query, as NAME=PATH".into()
                } else {
                    format!("the tables are {names}")
                };
                anyhow::anyhow!("{}\nhelp: {help}", plain(error))
            },
        )
    }

    fn text(&self, engine: &Engine, query: DataFrame, columns: &[String]) -> Result<String> {
        let (mut rows, mut count) = (Vec::new(), 0);
        engine.for_each(query, |batch| {
            for row in 0..batch.num_rows().min(self.max_rows - rows.len()) {
                rows.push(
                    batch
                        .columns()
                        .iter()
                        .map(|column| array_value_to_string(column, row))
                        .collect::<Result<_, _>>()?,
                );
            }
            count += batch.num_rows();
            Ok(())
        })?;
        let more = if count > rows.len() {
            format!("\n({} more rows; see --max-rows)", count - rows.len())
        } else {
            String::new()
        };
        Ok(table(&columns.iter().map(String::as_str).collect::<Vec<_>>(), rows) + &more)
    }
}
