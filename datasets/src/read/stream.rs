//! The decompressed bytes of a file.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use crate::error::InFile;
use crate::{Error, Result};

pub(super) struct Stream {
    pub bytes: Box<dyn BufRead + Send>,
    /// A second handle, which shares its position with the one being read.
    file: File,
}

impl Stream {
    pub fn open(path: &Path, file: File, magic: &[u8]) -> Result<Self> {
        let handle = file.try_clone().in_file(path)?;
        let raw = BufReader::with_capacity(1 << 16, file);
        let decoded: Box<dyn Read + Send> = match magic {
            [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(raw)),
            // The second pattern is a skippable frame, with which parallel compressors begin.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                let mut decoder = zstd::Decoder::with_buffer(raw).in_file(path)?;
                decoder.window_log_max(31).in_file(path)?;
                Box::new(decoder)
            }
            _ => Box::new(raw),
        };
        let mut bytes = BufReader::with_capacity(1 << 16, decoded);
        let start = bytes.fill_buf().map_err(|cause| unreadable(path, &cause))?;
        if let Some(format) = other_format(start) {
            let help = "give JSON Lines in UTF-8 (plain, gzip or zstd), or Parquet";
            return Err(
                Error::new(path, format!("is {format}, which tokensift does not read")).help(help)
            );
        }
        Ok(Self { bytes: Box::new(bytes), file: handle })
    }

    pub fn position(&self) -> u64 {
        io::Seek::stream_position(&mut &self.file).unwrap_or(0)
    }
}

pub(super) fn unreadable(path: &Path, cause: &io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::UnexpectedEof => {
            Error::new(path, format!("the compressed data is cut off ({cause})"))
        }
        _ => Error::new(path, format!("cannot be read any further: {cause}")),
    }
}

fn other_format(start: &[u8]) -> Option<&'static str> {
    Some(match start {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [b'{', 0, ..] | [0, b'{', ..] => {
            "UTF-16 or UTF-32 text"
        }
        [b'B', b'Z', b'h', ..] => "a bzip2 file",
        [0xfd, b'7', b'z', b'X', b'Z', ..] => "an xz file",
        [b'P', b'K', 3, 4, ..] => "a zip archive",
        [b'A', b'R', b'R', b'O', b'W', b'1', ..] | [0xff, 0xff, 0xff, 0xff, ..] => "an Arrow file",
        _ if start.starts_with(b"version https://git-lfs") => "a Git LFS pointer and not the data",
        _ => return None,
    })
}
