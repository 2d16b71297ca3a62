//! JSON Lines, and plain text.

use super::text::{Text, append, trim_line, utf8};
use super::{Position, RECORD_BYTES, Reader, Reading, Record, Split};
use crate::error::InFile;
use crate::{Place, Result};

pub(super) struct Lines {
    text: Text,
    /// `None` for JSON Lines.
    split: Option<Split>,
}

impl Lines {
    pub fn new(mut text: Text, plain: Option<&Reading>, from: Position) -> Result<Self> {
        text.skip_to(from)?;
        Ok(Self { text, split: plain.map(|reading| reading.split) })
    }

    /// Adds to a document's first line the others that belong to it.
    fn read_rest(&mut self, document: &mut Vec<u8>, split: Split) -> Result<()> {
        let (mut line, mut end) = (Vec::new(), document.len());
        while self.text.read_line(&mut line)? {
            let blank = is_blank(&line);
            if blank && split == Split::Paragraph {
                break;
            }
            if document.len() <= RECORD_BYTES {
                append(document, b"\n");
                append(document, trim_line(&line));
            } else if split == Split::File {
                return Err(super::too_large(self.text.path()).help("pass --split paragraph"));
            }
            end = if blank { end } else { document.len() };
            line.clear();
        }
        document.truncate(end);
        Ok(())
    }
}

/// DOS tools end a file with the byte 0x1a.
fn is_blank(line: &[u8]) -> bool {
    line.len() <= RECORD_BYTES && matches!(trim_line(line).trim_ascii(), [] | [0x1a])
}

impl Reader for Lines {
    fn next(&mut self) -> Result<Option<Record>> {
        let (mut line, mut number) = (Vec::new(), 0);
        while is_blank(&line) {
            line.clear();
            if !self.text.read_line(&mut line)? {
                return Ok(None);
            }
            number = self.text.position.lines
                + u64::from(line.last() != Some(&self.text.dialect.newline));
        }
        let place = Place::Line(number);
        if line.len() > RECORD_BYTES {
            return Ok(Some(self.text.finish(place, Ok(Vec::new()), line.len())));
        }
        if line.starts_with(super::text::BYTE_ORDER_MARK) {
            line = trim_line(&line).into();
        }
        line.truncate(trim_line(&line).len());
        let Some(split) = self.split else { return Ok(Some(self.text.finish(place, Ok(line), 0))) };
        if split != Split::Line {
            self.read_rest(&mut line, split).map_err(|error| match error.place {
                None => error.at(place),
                Some(_) => error,
            })?;
        }
        let json = utf8(&line, self.text.path()).and_then(|text| {
            let mut json = br#"{"text":"#.to_vec();
            serde_json::to_writer(&mut json, text).in_file(self.text.path())?;
            json.push(b'}');
            Ok(json)
        });
        Ok(Some(self.text.finish(place, json, line.len())))
    }
}
