//! One document per record of a Parquet file.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Schema};
use arrow::json::writer::{LineDelimited, WriterBuilder};
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader,
    ParquetRecordBatchReaderBuilder,
};

use super::{CHUNK_BYTES, Chunk, Document, Reader, missing_field};
use crate::decoding::guarded;
use crate::error::InFile;
use crate::{Error, Place, Result};

pub(super) struct ParquetReader {
    path: PathBuf,
    batches: ParquetRecordBatchReader,
    text_column: usize,
    bytes: u64,
    records: u64,
    records_read: u64,
}

impl ParquetReader {
    pub fn open(path: &Path, file: File, text_field: &str) -> Result<Self> {
        let bytes = file.metadata().in_file(path)?.len();
        // The writer's own Arrow types (dictionaries, views) would only multiply the cases here.
        let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
        let metadata = guarded(|| ArrowReaderMetadata::load(&file, options))
            .map_err(|cause| Error::new(path, format!("is cut off or damaged: {cause}")))?;
        let mut fields = metadata.schema().fields().to_vec();
        let Some(text_column) = fields.iter().position(|field| field.name() == text_field) else {
            let found: Vec<_> = fields.iter().map(|field| field.name().as_str()).collect();
            return Err(missing_field(path, text_field, &found));
        };
        // 64-bit offsets, because a batch of long documents can pass 2 GB.
        let wide = match fields[text_column].data_type() {
            DataType::Utf8 => DataType::LargeUtf8,
            DataType::Binary => DataType::LargeBinary,
            DataType::Null => DataType::Null,
            other => {
                return Err(Error::new(
                    path,
                    format!("field {text_field:?} holds {other}, not strings"),
                ));
            }
        };
        fields[text_column] = Arc::new(fields[text_column].as_ref().clone().with_data_type(wide));
        let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(fields)));
        let metadata =
            ArrowReaderMetadata::try_new(metadata.metadata().clone(), options).in_file(path)?;

        let groups = metadata.metadata().row_groups();
        let records = groups.iter().map(|group| group.num_rows().max(0) as u64).sum();
        let record_bytes =
            groups.iter().map(|group| group.total_byte_size() / group.num_rows().max(1));
        let batch_size =
            (CHUNK_BYTES / record_bytes.max().unwrap_or(1).max(1) as usize).clamp(1, 1024);
        let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(file, metadata);
        let batches = builder.with_batch_size(batch_size).build().in_file(path)?;
        Ok(Self { path: path.into(), batches, text_column, bytes, records, records_read: 0 })
    }
}

impl Reader for ParquetReader {
    fn next_chunk(&mut self) -> Result<Option<Chunk>> {
        let first = self.records_read + 1;
        let unreadable = |cause: String| {
            Error::new(&self.path, format!("cannot be read from here on: {cause}"))
                .at(Place::Record(first))
        };
        let Some(batch) = guarded(|| self.batches.next().transpose()).map_err(unreadable)? else {
            if self.records_read != self.records {
                return Err(unreadable(format!("it should have {} records", self.records)));
            }
            return Ok(None);
        };
        self.records_read += batch.num_rows() as u64;
        let (path, text_column) = (self.path.clone(), self.text_column);
        Ok(Some(Box::new(move || documents(batch, text_column, &path, first))))
    }

    fn bytes_read(&self) -> u64 {
        (self.bytes as f64 * self.records_read as f64 / self.records.max(1) as f64) as u64
    }
}

fn documents(
    mut batch: RecordBatch,
    text_column: usize,
    path: &Path,
    first: u64,
) -> Result<Vec<Document>> {
    let texts = cast(&batch.remove_column(text_column), &DataType::LargeBinary).in_file(path)?;
    let mut writer =
        WriterBuilder::new().with_explicit_nulls(true).build::<_, LineDelimited>(Vec::new());
    writer.write(&batch).and_then(|()| writer.finish()).in_file(path)?;
    let others = String::from_utf8(writer.into_inner()).in_file(path)?;
    let mut others = others.lines();
    let document = |(text, number): (Option<&[u8]>, u64)| {
        let place = Place::Record(number);
        let text = String::from_utf8(text.unwrap_or_default().into()).map_err(|cause| {
            Error::new(path, format!("the text is not UTF-8: {cause}")).at(place)
        })?;
        Ok(Document { place, text, fields: others.next().unwrap_or("{}").into() })
    };
    texts.as_binary::<i64>().iter().zip(first..).map(document).collect()
}
