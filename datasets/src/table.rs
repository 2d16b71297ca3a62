//! Writes tables as folders of Parquet parts, and reads chosen rows of them through memory maps.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, ListArray, RecordBatch};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::Field;
use arrow::error::ArrowError;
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
}

impl TableWriter {
    pub fn new(folder: &Path, prefix: String) -> Self {
        Self { folder: folder.into(), prefix, open: None, parts: Vec::new() }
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
            None => create(&path, batch)?,
        };
        writer.write(batch).in_file(&path)?;
        self.parts[last].rows += batch.num_rows() as u64;
        if writer.bytes_written() >= PART_BYTES {
            writer.close().in_file(&path)?;
        } else {
            self.open = Some(writer);
        }
        Ok(())
    }

    pub fn finish(self) -> Result<Vec<Part>> {
        if let (Some(writer), Some(part)) = (self.open, self.parts.last()) {
            writer.close().in_file(self.folder.join(&part.name))?;
        }
        Ok(self.parts)
    }
}

fn create(path: &Path, first: &RecordBatch) -> Result<ArrowWriter<File>> {
    let properties = WriterProperties::builder()
        .set_compression(Compression::ZSTD(ZstdLevel::default()))
        .set_dictionary_enabled(false)
        .set_column_dictionary_enabled("source".into(), true)
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_data_page_size_limit(PAGE_BYTES)
        .set_max_row_group_bytes(Some(ROW_GROUP_BYTES));
    ArrowWriter::try_new(
        File::create(path).in_file(path)?,
        first.schema(),
        Some(properties.build()),
    )
    .in_file(path)
}

/// Writes `table` as the single Parquet file `path`.
pub(crate) fn write_table(path: &Path, table: &RecordBatch) -> Result<()> {
    let mut writer = create(path, table)?;
    writer.write(table).and_then(|()| writer.close()).in_file(path).map(drop)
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

/// The column `name` of a batch from the file `path`, which must be an array of type `T`.
pub(crate) fn column<'a, T: 'static>(
    batch: &'a RecordBatch,
    name: &str,
    path: &Path,
) -> Result<&'a T> {
    let found = batch.column_by_name(name).and_then(|column| column.as_any().downcast_ref());
    found.ok_or_else(|| {
        crate::Error::new(path, format!("its column {name} is not as tokensift writes it"))
    })
}

/// A batch of columns that hold no nulls.
pub(crate) fn record_batch<'a>(
    columns: impl IntoIterator<Item = (&'a str, ArrayRef)>,
) -> Result<RecordBatch, ArrowError> {
    RecordBatch::try_from_iter_with_nullable(
        columns.into_iter().map(|(name, column)| (name, column, false)),
    )
}

/// Cuts `values` into lists of `lengths`.
pub(crate) fn list_of(
    values: impl Array + 'static,
    lengths: impl Iterator<Item = usize>,
) -> ArrayRef {
    let item = Arc::new(Field::new_list_field(values.data_type().clone(), false));
    Arc::new(ListArray::new(item, OffsetBuffer::from_lengths(lengths), Arc::new(values), None))
}
