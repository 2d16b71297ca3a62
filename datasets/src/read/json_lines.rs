//! One JSON object per line.

use std::io::{BufRead, Read};
use std::path::{Path, PathBuf};

use indexmap::IndexMap;
use rayon::prelude::*;
use serde_json::value::RawValue;

use super::stream::{Stream, unreadable};
use super::{CHUNK_BYTES, Chunk, Document, Reader, missing_field};
use crate::error::InFile;
use crate::{Error, Place, Result};

pub(super) struct JsonLines {
    path: PathBuf,
    stream: Stream,
    text_field: String,
    next_line: u64,
}

impl JsonLines {
    pub fn new(path: &Path, stream: Stream, text_field: &str) -> Self {
        Self { path: path.into(), stream, text_field: text_field.into(), next_line: 1 }
    }
}

impl Reader for JsonLines {
    fn next_chunk(&mut self) -> Result<Option<Chunk>> {
        let (mut bytes, source) =
            (Vec::with_capacity(CHUNK_BYTES + (1 << 16)), &mut self.stream.bytes);
        let read = source
            .take(CHUNK_BYTES as u64)
            .read_to_end(&mut bytes)
            .and_then(|_| source.read_until(b'\n', &mut bytes));
        let mut ends: Vec<usize> = memchr::memchr_iter(b'\n', &bytes).collect();
        let first = self.next_line;
        self.next_line += ends.len() as u64;
        read.map_err(|cause| unreadable(&self.path, &cause).at(Place::Line(self.next_line)))?;
        if bytes.is_empty() {
            return Ok(None);
        }
        ends.push(bytes.len());
        let (path, text_field) = (self.path.clone(), self.text_field.clone());
        Ok(Some(Box::new(move || {
            let document = |index: usize| {
                let start = index.checked_sub(1).map_or(0, |previous| ends[previous] + 1);
                let place = Place::Line(first + index as u64);
                parse(&bytes[start..ends[index]], &path, place, &text_field)
                    .map_err(|error| error.at(place))
            };
            // Collected in order first, so that the error reported is the earliest.
            let parsed: Vec<_> = (0..ends.len()).into_par_iter().map(document).collect();
            parsed.into_iter().filter_map(Result::transpose).collect()
        })))
    }

    fn bytes_read(&self) -> u64 {
        self.stream.position()
    }
}

/// The document on a line, or `None` for a blank line.
fn parse(line: &[u8], path: &Path, place: Place, text_field: &str) -> Result<Option<Document>> {
    let line = std::str::from_utf8(line).map_err(|cause| {
        Error::new(path, format!("byte {} is not valid UTF-8", cause.valid_up_to() + 1))
            .help("save the file as UTF-8")
    })?;
    // On every line, because files that were joined with `cat` have byte-order marks inside.
    let line = line.trim_start_matches('\u{feff}');
    match line.trim_start().chars().next() {
        None => return Ok(None),
        Some('{') => {}
        Some('[') => {
            let help = "write one object per line, for example with jq -c '.[]'";
            return Err(Error::new(path, "holds a JSON array, not an object").help(help));
        }
        Some(other) => {
            let cause = format!("starts with {other:?}, so it is not a JSON object");
            return Err(Error::new(path, cause)
                .help("give JSON Lines, with one object per line, or Parquet"));
        }
    }
    let mut fields: IndexMap<String, &RawValue> = serde_json::from_str(line).map_err(|cause| {
        let error = Error::new(
            path,
            format!("broken JSON at column {}: {}", cause.column(), without_position(&cause)),
        );
        if cause.is_eof() {
            error.help("each object must be whole, and on one line")
        } else {
            error
        }
    })?;
    let Some(text) = fields.shift_remove(text_field) else {
        return Err(missing_field(
            path,
            text_field,
            &fields.keys().map(String::as_str).collect::<Vec<_>>(),
        ));
    };
    let text: Option<String> = serde_json::from_str(text.get()).map_err(|cause| {
        let problem = match text.get().as_bytes()[0] {
            b'"' => format!(
                "has an escape that is not a whole character ({})",
                without_position(&cause)
            ),
            b'{' => "is an object, not a string".into(),
            b'[' => "is a list, not a string".into(),
            _ => format!("is {}, not a string", text.get()),
        };
        Error::new(path, format!("field {text_field:?} {problem}"))
    })?;
    let fields = serde_json::to_string(&fields).in_file(path)?;
    Ok(Some(Document { place, text: text.unwrap_or_default(), fields }))
}

/// The parser sees one line at a time, so its own "line 1" would mislead.
fn without_position(error: &serde_json::Error) -> String {
    let message = error.to_string();
    message.rsplit_once(" at line ").map_or(message.as_str(), |(cause, _)| cause).into()
}
