//! The `JSON.*` commands.
//!
//! Most apply one operation to each match of a path. A JSONPath gets an array of the results, with a
//! null for a match of the wrong type, and a legacy path gets one result or an error.

mod arrays;
mod edit;
mod get;
mod inspect;
mod remove;
mod reply;
mod scalars;
mod set;
mod workspace;

use ruddle_datatypes::number::parse_integer;
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::{Keyspace, WriteExtension};

pub(crate) use self::workspace::Workspace;
use crate::FamilyError::*;
use crate::path::TooCostly;
use crate::{Document, ParseError, PathError};

/// The path of a command that is given none.
const ROOT: &[u8] = b".";

#[inline]
fn read<'a>(db: &'a Keyspace, key: &[u8]) -> Result<Option<&'a Document>, Error> {
    Ok(db.read_extension(key).map_err(|_| NotDocument)?)
}

#[inline]
fn write<'a>(
    db: &'a mut Keyspace,
    key: &'a [u8],
) -> Result<Option<WriteExtension<'a, Document>>, Error> {
    Ok(db.write_extension(key).map_err(|_| NotDocument)?)
}

/// Paths and values are text, which Redis checks before it looks at the key.
#[inline]
fn utf8(argument: &[u8]) -> Result<&str, Error> {
    Ok(str::from_utf8(argument).map_err(|_| NotUtf8)?)
}

#[inline]
fn next_text<'a>(args: &mut Args<'a>) -> Result<&'a str, Error> {
    utf8(args.bytes()?)
}

/// The root if none is given.
#[inline]
fn next_path<'a>(args: &mut Args<'a>) -> Result<&'a [u8], Error> {
    let path = args.optional().unwrap_or(ROOT);
    if path.is_ascii() { Ok(path) } else { utf8(path).map(str::as_bytes) }
}

fn option_value<'a>(args: &mut Args<'a>) -> Result<&'a str, Error> {
    utf8(args.optional().ok_or_else(|| args.wrong_arity())?)
}

fn integer(args: &mut Args) -> Result<i64, Error> {
    Ok(parse_integer(args.bytes()?).ok_or(NotInteger)?)
}

/// The error for an operand that is not JSON. Unlike that for a new value, it has a code.
fn bad_operand(error: ParseError) -> Error {
    BadOperand(error.to_string()).into()
}

impl From<ParseError> for Error {
    fn from(error: ParseError) -> Self {
        Unreadable(error.to_string()).into()
    }
}

impl From<PathError> for Error {
    fn from(error: PathError) -> Self {
        Unreadable(error.to_string()).into()
    }
}

impl From<TooCostly> for Error {
    fn from(_: TooCostly) -> Self {
        PathTooCostly.into()
    }
}
