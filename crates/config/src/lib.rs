//! The server's settings. This crate is internal to Ruddle and promises no stable API.
//!
//! Code reads a setting as a plain typed field of [`Config`]. Files, flags and `CONFIG` reach the
//! same field by its Redis name, through the [`Setting`] that one declaration in `groups` yields.
//!
//! ```
//! let mut config = ruddle_config::Config::default();
//! config.set("client-query-buffer-limit", "2mb")?;
//! assert_eq!(config.limits.client_query_buffer_limit, 2 << 20);
//! assert_eq!(config.get("PORT").as_deref(), Some(&b"6379"[..]));
//! # Ok::<(), ruddle_config::SetError>(())
//! ```
#![forbid(unsafe_code)]

mod config;
mod directive;
mod file;
mod flags;
mod groups;
mod load;
mod manual;
mod restore;
mod rewrite;
mod setting;
mod values;

pub use config::{Config, ConfigFile, FileFormat, SetError};
pub use directive::{Directive, Origin, Origins};
pub use file::{Readers, TextFile, replace_file};
pub use flags::{Invocation, redact_arguments};
pub use groups::*;
pub use load::LoadError;
pub use manual::reference_tables;
pub use restore::{Restore, Until};
pub use setting::Setting;
pub use values::{
    BindAddress, Invalid, KeyspaceEvents, MemoryLimit, OutputLimit, OutputLimits, PrimaryAddress,
    SavePoint, Secret, ShutdownFlags, SlotStats, parse_size,
};

/// The version of Redis whose behaviour Ruddle follows, and which it reports to clients and tools.
pub const REDIS_VERSION: &str = "8.8.0";
