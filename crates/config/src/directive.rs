//! Where a line was written, and the directives that this crate stores for other subsystems to parse.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;

/// Where a setting was written, for messages.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Origin {
    /// A line of a file, counted from 1.
    File {
        /// The file as the user named it.
        path: PathBuf,
        /// The line's number.
        line: usize,
    },
    /// A flag.
    CommandLine,
    /// The running server or the program that embeds it.
    #[default]
    Program,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File { path, line } => write!(f, "{}:{line}", path.display()),
            Self::CommandLine => f.write_str("command line"),
            Self::Program => f.write_str("settings"),
        }
    }
}

/// Where each setting was last written while loading.
#[derive(Clone, Debug, Default)]
pub struct Origins(pub(crate) BTreeMap<&'static str, Origin>);

impl Origins {
    /// The place of the setting with this main name, if a file or a flag gave it.
    pub fn of(&self, setting: &str) -> Option<&Origin> {
        self.0.get(setting)
    }
}

/// The same settings are equal wherever they were written.
impl PartialEq for Origins {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// A `user`, `rename-command` or `sentinel` line.
#[derive(Clone, PartialEq, Eq)]
pub struct Directive {
    /// Where it was written.
    pub origin: Origin,
    /// The words after the keyword, unquoted.
    pub words: Vec<Vec<u8>>,
}

impl Directive {
    /// A line that comes from the program rather than from a file.
    pub fn new(words: impl IntoIterator<Item = impl Into<Vec<u8>>>) -> Self {
        Self { origin: Origin::Program, words: words.into_iter().map(Into::into).collect() }
    }
}

/// The words are left out: all three kinds of line can hold secrets.
impl fmt::Debug for Directive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Directive").field("origin", &self.origin).finish_non_exhaustive()
    }
}
