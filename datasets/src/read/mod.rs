//! Streams the documents of a shard. The format is told by the content, never by the name.

mod json_lines;
mod parquet;
mod stream;

use std::fs::File;
use std::io::{Read, Seek};
use std::path::Path;

use crate::error::InFile;
use crate::{Error, Place, Result};

/// The text that one chunk holds, unless a single document is longer.
const CHUNK_BYTES: usize = 2 << 20;

pub(crate) struct Document {
    pub place: Place,
    /// Empty if the text is empty or null.
    pub text: String,
    /// The other fields, as a JSON object.
    pub fields: String,
}

/// Some consecutive documents, not yet parsed, so that parsing can overlap with reading.
pub(crate) type Chunk = Box<dyn FnOnce() -> Result<Vec<Document>> + Send>;

pub(crate) trait Reader: Send {
    fn next_chunk(&mut self) -> Result<Option<Chunk>>;

    /// How much of the file is behind us.
    fn bytes_read(&self) -> u64;
}

pub(crate) fn open(path: &Path, text_field: &str) -> Result<Box<dyn Reader>> {
    let mut file = File::open(path).in_file(path)?;
    let mut magic = Vec::new();
    (&mut file).take(8).read_to_end(&mut magic).in_file(path)?;
    file.rewind().in_file(path)?;
    if magic.starts_with(b"PAR1") {
        return Ok(Box::new(parquet::ParquetReader::open(path, file, text_field)?));
    }
    let stream = stream::Stream::open(path, file, &magic)?;
    Ok(Box::new(json_lines::JsonLines::new(path, stream, text_field)))
}

fn missing_field(path: &Path, wanted: &str, found: &[&str]) -> Error {
    let usual = |name: &str| {
        ["text", "content", "body", "raw_content"].contains(&name.to_lowercase().as_str())
    };
    let likely = found
        .iter()
        .find(|name| name.eq_ignore_ascii_case(wanted))
        .or(found.iter().find(|name| usual(name)));
    let names: Vec<_> = found.iter().map(|name| name.escape_debug().to_string()).collect();
    let names = if names.is_empty() { "none".into() } else { names.join(", ") };
    Error::new(path, format!("no field {wanted:?} (found: {names})"))
        .help(format!("pass --text-field {}", likely.unwrap_or(&"NAME")))
}
