//! RDB, the format of snapshots and of `DUMP`.
//!
//! ```text
//! file:    | "REDIS0011" | records | 0xff | CRC-64 of all before it |
//! record:  | opcode | its fields |   or   | type | key | value |
//! payload: | type | value | version: u16 | CRC-64 |
//! ```
//!
//! Versions 1 to 14 and Valkey's 80 are read. The oldest version that both families share and that
//! can hold the data is written. Whatever is read is untrusted: no count is believed beyond what
//! the input could hold, and every compact structure is checked before it is used.

mod array;
mod decode;
mod decode_stream;
pub(crate) mod encode;
pub(crate) mod encode_frozen;
mod encode_stream;
pub(crate) mod extension;
pub(crate) mod format;
mod legacy;
mod load;
pub mod payload;
mod read;
#[cfg(test)]
pub(crate) mod tests;
pub(crate) mod write;

pub use decode::Limits;
pub use format::{Dialect, Unsupported, Version};
pub use load::{LoadOptions, Loaded, check, is_next, load, survey};
pub use write::Compression;
