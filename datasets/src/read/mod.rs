//! Streams the documents of a shard.
//!
//! ```text
//! Source ─decompress, transcode→ Text ─lines, array, csv→ Record ─Extractor→ Document
//!    └────────parquet, ipc→ Arrow batches ──────────────────┘
//! ```
//!
//! Every format yields records as JSON objects, so fields are picked in one place, and a record can
//! be exported as it is.

mod array;
mod batches;
mod csv;
mod detect;
mod document;
mod fields;
mod ipc;
mod lines;
mod parquet;
mod records;
mod settings;
mod source;
mod template;
mod text;

use std::path::Path;

use serde::{Deserialize, Serialize};

pub(crate) use self::detect::format_by_name;
use self::detect::{Form, detect};
pub(crate) use self::document::{Body, Document, Extractor};
pub use self::fields::field_text;
pub use self::records::Fields;
pub use self::settings::{Encoding, Format, Reading, Split};
pub(crate) use self::source::Source;
pub use self::template::Template;
use self::text::Text;
use crate::error::Nature;
use crate::{Error, Place, Result, Shard};

/// The records that one chunk holds, unless a single one is longer.
const CHUNK_BYTES: usize = 2 << 20;
/// The largest record, with all its fields.
const RECORD_BYTES: usize = 128 << 20;
/// The deepest nesting of lists and objects in a record.
const NESTING: usize = 100;

fn too_large(path: &Path) -> Error {
    let limit = RECORD_BYTES >> 20;
    Error::damage(path, format!("is larger than {limit} MiB, the limit for a document"))
}

fn too_deep(path: &Path) -> Error {
    Error::damage(path, format!("is nested deeper than {NESTING} levels, the limit for a document"))
}

/// A point between two records, from which a later process can go on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Position {
    /// Bytes of decompressed UTF-8 behind it, in a text format.
    offset: u64,
    lines: u64,
    records: u64,
}

/// One record, or a stretch of the shard that cannot be read.
pub(crate) struct Record {
    /// `None` if the whole shard is at fault.
    pub place: Option<Place>,
    pub json: Result<Vec<u8>>,
    /// How many records it stands for: one, unless it is a stretch whose length is known.
    pub count: u64,
    /// `None` if nothing can be read after it.
    pub after: Option<Position>,
}

impl Record {
    fn new(place: Place, json: Result<Vec<u8>>, after: Position) -> Self {
        let json = json.map_err(|error| error.at(place));
        Self { place: Some(place), json, count: 1, after: Some(after) }
    }

    /// Its line or number, or 0 for the whole shard.
    pub fn number(&self) -> u64 {
        self.place.map_or(0, Place::number)
    }

    pub fn bytes(&self) -> usize {
        self.json.as_ref().map_or(0, Vec::len)
    }
}

trait Reader: Send {
    /// An error ends the shard. One that concerns a single record is in that record.
    fn next(&mut self) -> Result<Option<Record>>;
}

/// The records of a shard. Damage comes as a record; any other error as an error.
pub(crate) struct Records {
    source: Source,
    /// An error until it has been handed out, and `None` at the end.
    reader: Option<Result<Box<dyn Reader>>>,
    plain_text: bool,
    cut_short: bool,
}

impl Records {
    pub fn open(shard: &Shard, reading: &Reading, from: Position) -> Result<Self> {
        let source = Source::open(shard)?;
        let form = detect(&source, reading);
        let plain_text = matches!(form, Ok(Form::Lines { plain: true, .. }));
        let text = |dialect| Text::open(&source, dialect);
        let reader = form.and_then(|form| -> Result<Box<dyn Reader>> {
            Ok(match form {
                Form::Parquet => {
                    Box::new(parquet::Parquet::open(source.unpacked()?, reading, from)?)
                }
                Form::ArrowFile => Box::new(ipc::Ipc::file(source.unpacked()?, reading, from)?),
                Form::ArrowStream => Box::new(ipc::Ipc::stream(&source, reading, from)?),
                Form::Lines { dialect, plain } => {
                    Box::new(lines::Lines::new(text(dialect)?, plain.then_some(reading), from)?)
                }
                Form::Values { dialect, array } => {
                    Box::new(array::Values::new(text(dialect)?, array, from)?)
                }
                Form::Csv { dialect, delimiter } => {
                    Box::new(csv::Csv::new(text(dialect)?, delimiter, reading, from)?)
                }
            })
        });
        Ok(Self { source, reader: Some(reader), plain_text, cut_short: false })
    }

    pub fn is_plain_text(&self) -> bool {
        self.plain_text
    }

    /// Whether damage has made the rest of the shard unreadable.
    pub fn is_cut_short(&self) -> bool {
        self.cut_short
    }

    /// About how much of the file is behind us.
    pub fn bytes_read(&self) -> u64 {
        self.source.last_read()
    }

    pub fn next(&mut self) -> Result<Option<Record>> {
        let record = match self.reader.take() {
            None => return Ok(None),
            Some(Err(error)) => Err(error),
            Some(Ok(mut reader)) => reader.next().inspect(|record| {
                self.reader = record.is_some().then_some(Ok(reader));
            }),
        };
        // To a decoder, a failing disk or network looks like damage, which could be skipped.
        let place = record.as_ref().err().and_then(|error| error.place);
        self.source.check().map_err(|error| Error { place, ..error })?;
        record.or_else(|error| match error.nature {
            Nature::Damage => {
                self.cut_short = true;
                let error = Error { nature: Nature::End, ..error };
                Ok(Some(Record { place: error.place, json: Err(error), count: 1, after: None }))
            }
            _ => Err(error),
        })
    }

    /// A few megabytes of records, or none at the end.
    pub fn next_chunk(&mut self) -> Result<Vec<Record>> {
        let (mut chunk, mut bytes) = (Vec::new(), 0);
        while bytes < CHUNK_BYTES
            && let Some(record) = self.next()?
        {
            bytes += record.bytes() + size_of::<Record>();
            let broken = record.json.is_err();
            chunk.push(record);
            if broken {
                break; // What follows may be gigabytes, and the error should not wait for them.
            }
        }
        Ok(chunk)
    }
}
