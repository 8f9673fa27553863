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
//! | `aggregate` | `FT.AGGREGATE`: its steps, reducers and cursors |
//! | `hybrid` | `FT.HYBRID`: two rankings, fused |
//! | [`suggestions`] | The keys of `FT.SUGADD`: weighted strings, found by how they start |
//! | `spelling` | `FT.SPELLCHECK` and its dictionaries |

mod access;
mod aggregate;
mod commands;
pub mod document;
mod error;
pub mod expression;
mod hybrid;
pub mod index;
mod query;
pub mod schema;
mod spelling;
pub mod state;
pub mod suggestions;
pub mod text;

pub use self::state::{IndexId, Search};

ruddle_dispatch::family! {
    groups: {
        aggregate: "search",
        commands: "search",
        hybrid: "search",
        spelling: "search",
        suggestions: "search",
    },
    categories: {
        aggregate: "search",
        commands: "search",
        hybrid: "search",
        spelling: "search",
        suggestions: "search",
    },
    types: [schema::SavedIndexes, spelling::Dictionaries, suggestions::Suggestions],
    module: ("search", 80800),
    state: Search,
}
