//! The Redis wire protocol (RESP2, RESP3 and inline commands), for servers and clients.
//!
//! The crate does no I/O. Its readers can be fed a stream in pieces of any size at linear total
//! cost, and a length that a peer declares allocates nothing.
//!
//! | To | Use |
//! |---|---|
//! | read requests | [`RequestParser`] |
//! | write replies or requests | [`Writer`] |
//! | read replies as owned trees | [`ReplyReader`] and [`Value`] |
//! | read replies without copying | [`Tokens`] |
//!
//! ```
//! use ruddle_resp::{Protocol, ReplyReader, RequestLimits, RequestParser, Value, Writer};
//!
//! let mut input = *b"*2\r\n$4\r\nECHO\r\n$2\r\nhi\r\n";
//! let mut arguments = Vec::new();
//! let end = RequestParser::new().parse(&mut input, 0, &RequestLimits::default(), &mut arguments)?;
//! assert_eq!(end, Some(input.len()));
//!
//! let mut reply = Writer::new(Protocol::Resp3);
//! reply.bulk(&input[arguments[1].clone()]);
//!
//! let mut reader = ReplyReader::new();
//! reader.feed(reply.contiguous());
//! assert_eq!(reader.read()?, Some(Value::Bulk(b"hi".to_vec())));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod chunks;
mod double;
mod inline;
mod request;
mod token;
mod value;
mod writer;

/// The version of `bytes` whose types [`Writer`] takes and implements.
pub use bytes;

pub use double::{DoubleText, format_double};
pub use inline::{UnbalancedQuotes, split_args};
pub use request::{ProtocolError, RequestLimits, RequestParser};
pub use token::{ReplyError, Token, Tokens};
pub use value::{ReplyReader, Value};
pub use writer::{Deferred, Mark, Writer};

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
