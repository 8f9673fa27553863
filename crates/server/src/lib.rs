//! A Redis-compatible server that runs inside your program.
//!
//! ```
//! use std::io::{Read, Write};
//!
//! let server = ruddle_server::Server::start()?;
//!
//! let mut client = std::net::TcpStream::connect(server.address())?;
//! client.write_all(b"PING\r\n")?;
//! let mut reply = [0; 7];
//! client.read_exact(&mut reply)?;
//! assert_eq!(&reply, b"+PONG\r\n");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! An embedded server is the whole server, on a free loopback port. It installs no allocator, signal
//! handler or logger and writes no file unless a setting asks for one. Any number can run in one
//! process, and dropping a [`Server`] stops its threads. See [`Builder`] for settings and the clock.

mod embed;
mod error;
mod executor;
mod links;
pub mod module;
mod network;
mod ports;
#[cfg(feature = "quorum")]
mod quorum;
mod remote;
mod stages;
mod tls;
mod tls_reload;

pub use embed::{Builder, Server};
pub use error::Error;

/// The data commands that a server has.
const FAMILIES: &[ruddle_engine::Family] = &[
    ruddle_commands::FAMILY,
    #[cfg(feature = "json")]
    ruddle_json::FAMILY,
    #[cfg(feature = "search")]
    ruddle_search::FAMILY,
    #[cfg(feature = "sketches")]
    ruddle_sketches::FAMILY,
    #[cfg(feature = "timeseries")]
    ruddle_timeseries::FAMILY,
    #[cfg(feature = "vectors")]
    ruddle_vectors::FAMILY,
];

/// What the `ruddle-server` program is built from. It is not part of the stable interface.
#[doc(hidden)]
pub mod program {
    use std::error::Error;
    use std::path::Path;

    use ruddle_config::{Config, Restore};
    use ruddle_engine::{Clock, Engine};

    pub use crate::executor::{Executor, Host};
    pub use crate::remote::{Remote, Stop};

    /// `ruddle-server --check`.
    pub fn check_file(path: &Path, print: &mut dyn FnMut(String)) -> Result<(), Box<dyn Error>> {
        Ok(ruddle_engine::check_file(path, crate::FAMILIES, print)?)
    }

    /// `ruddle-server --restore`. Returns how many keys the dump has.
    pub fn restore(request: &Restore, config: Config) -> Result<usize, Box<dyn Error>> {
        Ok(Engine::new(config, Clock::system(), crate::FAMILIES)?.restore(request)?)
    }
}

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
