//! Writes a reply's text, with the white space that a client asks for.

use super::write::{write, write_string};
use super::{escapes_of, write_name};
use crate::store::Kind;
use crate::store::view::ValueRef;

/// What stands between the tokens. The default is nothing.
#[derive(Clone, Copy, Default)]
pub(crate) struct Layout<'a> {
    /// Once for each level, before an entry or a closing bracket.
    pub(crate) indent: &'a [u8],
    /// Before that.
    pub(crate) newline: &'a [u8],
    /// After a colon.
    pub(crate) space: &'a [u8],
}

/// The text has passed its limit.
#[derive(Clone, Copy)]
pub(crate) struct TooLong;

/// Writes values, and containers around them that no document holds.
pub(crate) struct Printer<'a> {
    out: &'a mut Vec<u8>,
    layout: Layout<'a>,
    /// A path can match one value any number of times, and an indent is repeated.
    limit_bytes: usize,
    depth: usize,
    is_first_entry: bool,
}

impl<'a> Printer<'a> {
    #[inline]
    pub(crate) fn new(out: &'a mut Vec<u8>, layout: Layout<'a>, limit_bytes: usize) -> Self {
        out.clear();
        Self { out, layout, limit_bytes, depth: 0, is_first_entry: true }
    }

    /// What has been written.
    #[inline]
    pub(crate) fn text(&self) -> &[u8] {
        self.out
    }

    /// Starts another text, with what is left of the limit.
    pub(crate) fn clear(&mut self) {
        self.limit_bytes = self.limit_bytes.saturating_sub(self.out.len());
        self.out.clear();
    }

    #[inline]
    fn is_compact(&self) -> bool {
        self.layout.indent.len() + self.layout.newline.len() + self.layout.space.len() == 0
    }

    #[inline]
    pub(crate) fn value(&mut self, value: ValueRef<'_>) -> Result<(), TooLong> {
        if self.is_compact() {
            write(value, self.out);
            return Ok(());
        }
        self.spaced_value(value)
    }

    fn spaced_value(&mut self, value: ValueRef<'_>) -> Result<(), TooLong> {
        let Some(container) = value.container() else {
            write(value, self.out);
            return Ok(());
        };
        self.open(container.kind);
        for (name, value) in container.entries() {
            self.begin_entry()?;
            if container.kind == Kind::Object {
                write_name(name, value.names, self.out);
                self.out.extend_from_slice(self.layout.space);
            }
            self.spaced_value(value)?;
        }
        self.close(container.kind)
    }

    #[inline]
    pub(crate) fn open(&mut self, kind: Kind) {
        self.out.push(kind.brackets()[0]);
        self.depth += 1;
        self.is_first_entry = true;
    }

    #[inline]
    pub(crate) fn begin_entry(&mut self) -> Result<(), TooLong> {
        if !std::mem::take(&mut self.is_first_entry) {
            self.out.push(b',');
        }
        self.break_line()
    }

    pub(crate) fn begin_member(&mut self, name: &[u8]) -> Result<(), TooLong> {
        self.begin_entry()?;
        write_string(name, escapes_of(name), self.out);
        self.out.push(b':');
        self.out.extend_from_slice(self.layout.space);
        Ok(())
    }

    #[inline]
    pub(crate) fn close(&mut self, kind: Kind) -> Result<(), TooLong> {
        self.depth -= 1;
        if !std::mem::take(&mut self.is_first_entry) {
            self.break_line()?;
        }
        self.out.push(kind.brackets()[1]);
        Ok(())
    }

    #[inline]
    fn break_line(&mut self) -> Result<(), TooLong> {
        if self.out.len() + self.depth * self.layout.indent.len() > self.limit_bytes {
            return Err(TooLong);
        }
        if !self.is_compact() {
            self.out.extend_from_slice(self.layout.newline);
            (0..self.depth).for_each(|_| self.out.extend_from_slice(self.layout.indent));
        }
        Ok(())
    }
}
