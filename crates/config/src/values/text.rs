//! Text, paths and passwords. An empty value leaves an optional one unset.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{Invalid, Notation, Rule, Value};

/// A password: any bytes, which `Debug` does not show.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Secret(Vec<u8>);

impl Secret {
    /// Wraps a password.
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self(bytes.into())
    }

    /// The password itself.
    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(redacted)")
    }
}

pub(crate) fn path_from_bytes(bytes: &[u8]) -> PathBuf {
    OsStr::from_bytes(bytes).into()
}

/// Whether a name stays inside the directory that it is joined to.
pub(crate) fn is_file_name(name: impl AsRef<Path>) -> bool {
    let name = name.as_ref().as_os_str().as_bytes();
    !name.contains(&b'/') && !name.contains(&b'\\') && name != b".."
}

impl Value for Secret {
    fn parse(&mut self, text: &[u8], _: Rule) -> Result<(), Invalid> {
        self.0 = text.to_vec();
        Ok(())
    }

    fn render(&self, _: Rule) -> Vec<u8> {
        self.0.clone()
    }

    fn describe(&self, _: Rule) -> String {
        "password".into()
    }
}

impl Value for String {
    fn parse(&mut self, text: &[u8], _: Rule) -> Result<(), Invalid> {
        *self = str::from_utf8(text).map_err(|_| "argument must be valid UTF-8")?.to_owned();
        Ok(())
    }

    fn render(&self, _: Rule) -> Vec<u8> {
        self.as_bytes().to_vec()
    }

    fn describe(&self, _: Rule) -> String {
        "text".into()
    }
}

impl Value for PathBuf {
    fn parse(&mut self, text: &[u8], rule: Rule) -> Result<(), Invalid> {
        if text.contains(&0) {
            return Err("a path can't contain a null byte".into());
        }
        if rule.notation != Notation::Directory || text.is_empty() {
            self.clear();
        }
        self.push(path_from_bytes(text));
        Ok(())
    }

    fn render(&self, _: Rule) -> Vec<u8> {
        self.as_os_str().as_bytes().to_vec()
    }

    fn describe(&self, _: Rule) -> String {
        "path".into()
    }
}

impl<T: Value + Default> Value for Option<T> {
    fn parse(&mut self, text: &[u8], rule: Rule) -> Result<(), Invalid> {
        let mut value = T::default();
        value.parse(text, rule)?;
        *self = (!text.is_empty()).then_some(value);
        Ok(())
    }

    fn render(&self, rule: Rule) -> Vec<u8> {
        self.as_ref().map(|value| value.render(rule)).unwrap_or_default()
    }

    fn describe(&self, rule: Rule) -> String {
        T::default().describe(rule)
    }
}
