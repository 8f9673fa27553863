//! JSON documents that are edited in place, JSONPath, and the JSON commands.

mod document;
mod path;

pub use self::document::{ArrayRef, Document, ObjectRef, ParseError, ValueRef, View};
pub use self::path::{Path, PathError};

ruddle_dispatch::family! {
    groups: { commands: "json" },
    types: [Document],
}
