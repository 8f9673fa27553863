//! Indexes and queries over hashes and JSON documents (internal).
//!
//! | Module | Its job |
//! |---|---|
//! | [`schema`] | What an index holds, as `FT.CREATE` and a dump spell it |
//! | [`text`] | From text to terms |
//! | [`document`] | Reading the fields of a key |
//! | [`index`] | The structures of one index |
//! | [`state`] | A server's indexes, which follow the changes to its keys |
//! | `query` | The query language, from text to the documents that match |
//! | [`expression`] | The language of `APPLY` and `FILTER` |

mod access;
mod commands;
pub mod document;
mod error;
pub mod expression;
pub mod index;
mod query;
pub mod schema;
pub mod state;
pub mod text;

pub use self::state::{IndexId, Search};

ruddle_dispatch::family! {
    groups: { commands: "search" },
    categories: { commands: "search" },
    types: [schema::SavedIndexes],
    module: ("search", 80800),
    state: Search,
}
