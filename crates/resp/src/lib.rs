//! The Redis wire protocol (RESP2, RESP3 and inline commands), for servers and clients.
//!
//! The crate does no I/O. Its readers can be fed a stream in pieces of any size at linear total
//! cost, and a length that a peer declares allocates nothing.
//!
//! | To | Use |
//! |---|---|
//! | read requests as owned arguments | [`RequestReader`] |
//! | read requests without copying | [`RequestParser`], and [`LargeArguments`] |
//! | write replies or requests | [`Writer`] |
//! | write a command into a `Vec` | [`encode::command`] |
//! | read replies as owned trees | [`ReplyReader`] and [`Value`] |
//! | read replies without copying | [`Tokens`] |
//!
//! ```
//! use ruddle_resp::{Protocol, ReplyReader, RequestReader, Value, Writer};
//!
//! let mut requests = RequestReader::new();
//! requests.feed(b"*2\r\n$4\r\nECHO\r\n$2\r\nhi\r\n");
//! let arguments = requests.read()?.expect("the request is whole");
//!
//! let mut reply = Writer::new(Protocol::Resp3);
//! reply.bulk(&arguments[1]);
//!
//! let mut reader = ReplyReader::new();
//! reader.feed(reply.contiguous());
//! assert_eq!(reader.read()?, Some(Value::Bulk(b"hi".to_vec())));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod chunks;
mod digits;
mod double;
pub mod encode;
mod inline;
mod large;
mod reader;
mod request;
mod token;
mod value;
mod writer;

/// The version of `bytes` whose types [`Writer`] takes and implements.
pub use bytes;

pub use double::{DoubleText, format_double};
pub use inline::{UnbalancedQuotes, split_args};
pub use large::{LARGE_ARGUMENT_BYTES, LargeArguments};
pub use reader::RequestReader;
pub use request::{ProtocolError, RequestLimits, RequestParser};
pub use token::{ReplyError, Token, Tokens};
pub use value::{ReplyReader, Value};
pub use writer::{Deferred, Mark, Overflow, Writer};

/// The version of the protocol that a peer has chosen with `HELLO`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Protocol {
    /// What every connection starts with: strings, integers and arrays.
    #[default]
    Resp2,
    /// Adds maps, sets, doubles, booleans, a null and pushes.
    Resp3,
}

/// Reads a decimal integer in its one canonical spelling: no `+`, no leading zero, no `-0`.
fn parse_canonical_integer(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] => Some(0),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => str::from_utf8(text).ok()?.parse().ok(),
        _ => None,
    }
}

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
