//! Redis's Lua 5.1 scripting, for any program that can run a command.
//!
//! [`Scripts`] is the cache behind `EVAL` and [`Functions`] holds the libraries behind `FCALL`. Each owns
//! a sandboxed Lua state with the `redis` table and the `cjson`, `cmsgpack`, `struct` and `bit` libraries.
//! A script reaches the outside only through the [`Host`] that it is run with.
//!
//! ```
//! use ruddle_scripting::{Host, Scripts, Writer};
//!
//! struct Echo;
//!
//! impl Host for Echo {
//!     fn call(&mut self, command: &[&[u8]], reply: &mut Writer) {
//!         match command {
//!             [b"ECHO", text] => reply.bulk(text),
//!             _ => reply.error("ERR unknown command"),
//!         }
//!     }
//! }
//!
//! let mut scripts = Scripts::new();
//! let mut reply = Writer::default();
//! let mut script = scripts.compile(b"return redis.call('ECHO', ARGV[1] * 2)")?;
//! script.run(&mut Echo, &[], &[b"21"], &mut reply)?;
//! assert_eq!(reply.contiguous(), b"$2\r\n42\r\n");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # The sandbox
//!
//! A script has no files, no operating system, no debug library and no way to load bytecode. Globals
//! and libraries are read-only. Deep recursion, cyclic tables and a heap past the memory limit end in an
//! error. The host can stop a script from [`Host::poll`], whatever the script does to catch that.
//!
//! Run scripts on a thread with 2 MiB of stack, which is Rust's default, and little of it in use.

mod digest;
mod error;
mod flags;
mod functions;
mod host;
mod interpreter;
mod libraries;
mod lua;
mod redis;
mod sandbox;
mod scripts;
mod session;
mod shebang;

pub use digest::Digest;
pub use error::{Error, RunError};
pub use flags::Flags;
pub use functions::{Existing, Function, FunctionInfo, Functions, Library};
pub use host::{Host, LogLevel, Permission, Propagation, Verdict};
/// What a host writes replies with, and what takes a script's result.
pub use ruddle_resp::Writer;
pub use scripts::{Script, Scripts};

/// The longest source that is compiled, also by `load` and `loadstring`.
pub const MAX_SOURCE_BYTES: usize = 64 << 20;

/// The limit on a Lua heap until another is set.
pub const DEFAULT_MEMORY_LIMIT_BYTES: usize = 1 << 30;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
