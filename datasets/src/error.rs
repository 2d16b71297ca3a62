//! Errors that say where, what, and what to do.

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};

/// The result of anything in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A position in an input file, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Place {
    /// A line of text.
    Line(u64),
    /// A record of a table.
    Record(u64),
    /// An element of a JSON array, and the line on which it starts.
    Element(u64, u64),
}

impl Place {
    pub(crate) fn number(self) -> u64 {
        let (Self::Line(number) | Self::Record(number) | Self::Element(number, _)) = self;
        number
    }
}

/// Whether another attempt could go better.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Nature {
    /// Perhaps: the disk, the network or the memory may be at fault.
    Passing,
    /// No: some of an input is broken.
    Damage,
    /// No: an input is broken from some point to its end.
    End,
    /// No: an input is not what the settings take it for.
    Mismatch,
}

/// A problem with a file or folder.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub struct Error {
    /// The file or folder.
    pub path: PathBuf,
    /// Where in it, if that is known.
    pub place: Option<Place>,
    /// What is wrong.
    pub cause: String,
    /// What the user can do.
    pub help: Option<String>,
    pub(crate) nature: Nature,
}

impl Error {
    /// A problem with `path`.
    pub fn new(path: impl AsRef<Path>, cause: impl Display) -> Self {
        let (path, cause) = (path.as_ref().into(), cause.to_string());
        Self { path, place: None, cause, help: None, nature: Nature::Passing }
    }

    pub(crate) fn damage(path: &Path, cause: impl Display) -> Self {
        Self { nature: Nature::Damage, ..Self::new(path, cause) }
    }

    pub(crate) fn mismatch(path: &Path, cause: impl Display) -> Self {
        Self { nature: Nature::Mismatch, ..Self::new(path, cause) }
    }

    /// A file of the user's has a name that an artifact needs.
    pub(crate) fn in_the_way(path: impl AsRef<Path>) -> Self {
        Self::new(path, "is in the way, and tokensift did not write it").help("move it away")
    }

    /// Adds advice.
    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    pub(crate) fn at(self, place: Place) -> Self {
        Self { place: Some(place), ..self }
    }
}

impl Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}", self.path.display())?;
        match self.place {
            Some(Place::Line(line)) => write!(out, ", line {line}")?,
            Some(Place::Record(record)) => write!(out, ", record {record}")?,
            Some(Place::Element(record, line)) => write!(out, ", record {record} (line {line})")?,
            None => {}
        }
        write!(out, ": {}", self.cause)?;
        self.help.iter().try_for_each(|help| write!(out, "\nhelp: {help}"))
    }
}

/// Names the file in another library's error.
pub trait InFile<T> {
    /// Makes the error an [`Error`] about `path`.
    fn in_file(self, path: impl AsRef<Path>) -> Result<T>;
}

impl<T, E: Display> InFile<T> for Result<T, E> {
    fn in_file(self, path: impl AsRef<Path>) -> Result<T> {
        self.map_err(|cause| Error::new(path, cause))
    }
}
