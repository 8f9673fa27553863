//! Configuration files as bytes and as syntax. Nothing here knows what a setting means.

pub(crate) mod conf;
mod replace;
mod text;
pub(crate) mod toml;

pub use replace::{Readers, replace_file};
pub use text::TextFile;
