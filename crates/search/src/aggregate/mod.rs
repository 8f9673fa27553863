//! FT.AGGREGATE: the matches of a query as rows, through steps that load, compute, filter, group and sort.
//!
//! ```text
//! arguments --steps--> Step --plan--> Pipeline --run--> Table --output--> reply or cursor
//! ```
//!
//! A row is an array of slots, each written by one operation, so no name is looked up while rows flow.
//! A field is fetched just before the first step that reads it, and one that is only shown is fetched
//! after the limit. A value refers to the key's own bytes unless it was computed.

mod command;
pub(crate) mod cursors;
mod error;
mod fetch;
mod groups;
pub(crate) mod output;
pub(crate) mod plan;
mod reducers;
pub(crate) mod run;
pub(crate) mod shards;
mod sort;
mod source;
pub(crate) mod steps;
pub(crate) mod table;

pub(crate) use self::command::run;
pub(crate) use self::error::AggregateError;

/// How many steps a pipeline may have.
const MAX_STEPS: usize = 1024;

/// How many of them may be `GROUPBY`. Each can nest lists one level deeper.
const MAX_GROUPINGS: usize = 32;

/// How large the lists that are nested or repeated may be, written out, in all the rows after a `GROUPBY`.
/// Lists are shared, so each grouping can multiply this size at no cost, until they are compared or sent.
const MAX_NESTED_BYTES: usize = 256 << 20;

/// How many times the steps may name a property, in all.
const MAX_MENTIONS: usize = 8192;

/// How many properties one `SORTBY` may have.
const MAX_SORT_KEYS: usize = 8;
