//! Writes tables as folders of Parquet parts, and reads chosen rows of them through memory maps.

use std::fs::File;
use std::path::{Path, PathBuf};

use arrow::array::RecordBatch;
use bytes::Bytes;
use parquet::arrow::arrow_reader::{
    ArrowReaderOptions, ParquetRecordBatchReaderBuilder, RowSelection,
};
use parquet::arrow::{ArrowWriter, ProjectionMask};
use parquet::basic::{Compression, ZstdLevel};
use parquet::file::metadata::PageIndexPolicy;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::decoding::guarded;
use crate::error::InFile;

/// A page is the least that a read decodes.
pub(crate) const PAGE_BYTES: usize = 64 << 10;
const ROW_GROUP_BYTES: usize = 8 << 20;
const PART_BYTES: usize = 128 << 20;

/// One file of a table.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Part {
    pub name: String,
    pub rows: u64,
}

/// Writes `PREFIX-00000.parquet` and on, and starts a new part when one is full.
pub(crate) struct TableWriter {
    folder: PathBuf,
    prefix: String,
    open: Option<ArrowWriter<File>>,
    parts: Vec<Part>,
    pub part_bytes: usize,
    pub row_group_bytes: usize,
}

impl TableWriter {
    pub fn new(folder: &Path, prefix: String) -> Self {
        let (part_bytes, row_group_bytes) = (PART_BYTES, ROW_GROUP_BYTES);
        Self {
            folder: folder.into(),
            prefix,
            open: None,
            parts: Vec::new(),
            part_bytes,
            row_group_bytes,
        }
    }

    /// Goes on after the closed `parts` of an earlier process.
    pub fn after(self, parts: Vec<Part>) -> Self {
        Self { parts, ..self }
    }

    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        if self.open.is_none() {
            self.parts.push(Part {
                name: format!("{}-{:05}.parquet", self.prefix, self.parts.len()),
                rows: 0,
            });
        }
        let last = self.parts.len() - 1;
        let path = self.folder.join(&self.parts[last].name);
        let mut writer = match self.open.take() {
            Some(writer) => writer,
            None => create(&path, batch, self.row_group_bytes)?,
        };
        writer.write(batch).in_file(&path)?;
        self.parts[last].rows += batch.num_rows() as u64;
        if !writer.flushed_row_groups().is_empty() && writer.bytes_written() >= self.part_bytes {
            writer.close().in_file(&path)?;
        } else {
            self.open = Some(writer);
        }
        Ok(())
    }

    /// Completes the open part, if there is one, and returns all.
    pub fn close_part(&mut self) -> Result<&[Part]> {
        if let (Some(writer), Some(part)) = (self.open.take(), self.parts.last()) {
            writer.close().in_file(self.folder.join(&part.name))?;
        }
        Ok(&self.parts)
    }

    pub fn closed_parts(&self) -> &[Part] {
        &self.parts[..self.parts.len() - usize::from(self.open.is_some())]
    }

    pub fn closed_files(&self) -> impl Iterator<Item = PathBuf> {
        self.closed_parts().iter().map(|part| self.folder.join(&part.name))
    }
}

fn create(path: &Path, first: &RecordBatch, row_group_bytes: usize) -> Result<ArrowWriter<File>> {
    let properties = WriterProperties::builder()
        .set_compression(Compression::ZSTD(ZstdLevel::default()))
        .set_dictionary_enabled(false)
        .set_column_dictionary_enabled("source".into(), true)
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_data_page_size_limit(PAGE_BYTES)
        .set_max_row_group_bytes(Some(row_group_bytes));
    ArrowWriter::try_new(
        File::create(path).in_file(path)?,
        first.schema(),
        Some(properties.build()),
    )
    .in_file(path)
}

/// Writes `table` as the single Parquet file `path`.
pub(crate) fn write_table(path: &Path, table: &RecordBatch) -> Result<()> {
    let mut writer = create(path, table, ROW_GROUP_BYTES)?;
    writer.write(table).and_then(|()| writer.close()).in_file(path).map(drop)
}

/// The names of the columns of the file `path`.
pub(crate) fn part_columns(path: &Path) -> Result<Vec<String>> {
    let builder =
        ParquetRecordBatchReaderBuilder::try_new(File::open(path).in_file(path)?).in_file(path)?;
    Ok(builder.schema().fields().iter().map(|field| field.name().clone()).collect())
}

/// Reads `columns` of the file `path`: all rows, or only the rising row numbers `rows`, in which
/// case pages that hold none of them are not decoded.
pub(crate) fn read_part(
    path: &Path,
    columns: &[&str],
    rows: Option<&[usize]>,
) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
    let file = File::open(path).in_file(path)?;
    // SAFETY: tokensift never changes a finished part; it renames a new file over the name.
    #[allow(unsafe_code)]
    let map = unsafe { memmap2::Mmap::map(&file) }.in_file(path)?;
    let options = ArrowReaderOptions::new().with_offset_index_policy(PageIndexPolicy::Optional);
    let mut builder =
        ParquetRecordBatchReaderBuilder::try_new_with_options(Bytes::from_owner(map), options)
            .in_file(path)?;
    if let Some(rows) = rows {
        let total = builder.metadata().file_metadata().num_rows() as usize;
        if rows.last().is_some_and(|&last| last >= total) {
            return Err(crate::Error::new(
                path,
                format!("has only {total} rows, fewer than its manifest says"),
            ));
        }
        builder = builder.with_row_selection(RowSelection::from_consecutive_ranges(
            rows.iter().map(|&row| row..row + 1),
            total,
        ));
    }
    let roots = columns
        .iter()
        .map(|name| builder.schema().index_of(name))
        .collect::<Result<Vec<_>, _>>()
        .in_file(path)?;
    let projection = ProjectionMask::roots(builder.parquet_schema(), roots);
    let mut batches = builder.with_projection(projection).build().in_file(path)?;
    let path = path.to_owned();
    Ok(std::iter::from_fn(move || {
        guarded(|| batches.next().transpose()).in_file(&path).transpose()
    }))
}
