//! Why stored data was refused.

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};

/// What is wrong with a file or a payload.
#[derive(Debug, thiserror::Error)]
pub enum Cause {
    /// Reading the data failed.
    #[error("{0}")]
    Io(#[from] io::Error),
    /// It ends in the middle of something.
    #[error("the data ends too early")]
    Truncated,
    /// It does not open as an RDB file does.
    #[error("this is not an RDB file")]
    NotRdb,
    /// The header names a version that nobody wrote.
    #[error("RDB version {0} is not known")]
    UnknownVersion(u16),
    /// A record of a kind that we cannot read, and so cannot skip either.
    #[error("unknown type or opcode {0}; the file is damaged, or a newer server wrote it")]
    UnknownType(u8),
    /// A module's data, which only the module can read.
    #[error("data of the module type {0}, which this server lacks; remove it and save again")]
    Module(String),
    /// The checksum at the end does not match the contents.
    #[error("wrong checksum: the file says {stored:016x}, its contents give {computed:016x}")]
    Checksum {
        /// The checksum in the file.
        stored: u64,
        /// The checksum of what was read.
        computed: u64,
    },
    /// A structure breaks its own rules.
    #[error("{0}")]
    Malformed(&'static str),
    /// Well-formed data that this server cannot take, and why.
    #[error("{0}")]
    Refused(String),
}

/// A [`Cause`] and where it was found.
#[derive(Debug)]
pub struct LoadError {
    /// The file, if the data came from one.
    pub file: Option<PathBuf>,
    /// The byte at which reading stopped.
    pub offset: Option<u64>,
    /// The key being read.
    pub key: Option<Vec<u8>>,
    /// What is wrong.
    pub cause: Cause,
}

impl LoadError {
    /// A fault of a file as a whole.
    pub fn of_file(path: &Path, cause: impl Into<Cause>) -> Self {
        Self { file: Some(path.to_owned()), offset: None, key: None, cause: cause.into() }
    }

    /// A fault at one place.
    pub fn at(offset: u64, cause: Cause) -> Self {
        Self { file: None, offset: Some(offset), key: None, cause }
    }

    /// Leaves the key unnamed if `is_hidden`, for `hide-user-data-from-log`.
    #[must_use]
    pub fn hiding_key(self, is_hidden: bool) -> Self {
        Self { key: self.key.filter(|_| !is_hidden), ..self }
    }

    /// Names the file.
    #[must_use]
    pub fn in_file(self, path: &Path) -> Self {
        Self { file: Some(path.to_owned()), ..self }
    }
}

/// For an error that names its file itself.
impl From<io::Error> for LoadError {
    fn from(error: io::Error) -> Self {
        Self { file: None, offset: None, key: None, cause: error.into() }
    }
}

impl fmt::Display for LoadError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(file) = &self.file {
            write!(f, "{}: ", file.display())?;
        }
        if let Some(offset) = self.offset {
            write!(f, "offset {offset}: ")?;
        }
        if let Some(key) = &self.key {
            write!(f, "key {}: ", Quoted(key))?;
        }
        self.cause.fmt(f)
    }
}

impl std::error::Error for LoadError {}

/// Users' bytes, made safe for one line of a log.
pub struct Quoted<'a>(pub &'a [u8]);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = &self.0[..self.0.len().min(200)];
        let ellipsis = if shown.len() < self.0.len() { "..." } else { "" };
        write!(f, "\"{}\"{ellipsis}", shown.escape_ascii())
    }
}
